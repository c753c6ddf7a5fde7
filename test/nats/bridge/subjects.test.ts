import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { EchoGuard, RELAY_PREFIX, routePrefix } from '../../../src/nats/bridge/origin.js';
import {
  checkPlainSubject,
  escapeText,
  overlap,
  SubjectPattern,
  SubjectTemplate,
} from '../../../src/nats/bridge/subjects.js';

const seeded = { seed: 5, numRuns: 1000 };

describe('a subject template', () => {
  it('keeps any value inside its token, and loses nothing of it', () => {
    const template = new SubjectTemplate('{v}.x.{a.b}-y');
    const unit = fc.oneof(
      fc.constantFrom(...'.*> \t\r\n\0$%_\u00a0\u2028'),
      fc.string({ unit: 'binary', maxLength: 1 }),
    );
    const text = fc.string({ unit, minLength: 1 }).filter((value) => value !== '');
    fc.assert(
      fc.property(text, (value) => {
        const subject = template.fill({ v: value, a: { b: value } });
        expect(subject).not.toMatch(/[\s*>\0]|^[_$]/);
        expect(subject.split('.').map(decodeURIComponent)).toEqual([value, 'x', `${value}-y`]);
        expect(new SubjectPattern('{v}.>').attributes(subject, () => true)).toEqual([['v', value]]);
      }),
      seeded,
    );
    expect(escapeText('\ud800é')).toBe('%uD800é');
    expect(template.pattern).toBe('*.x.*');
  });

  it('writes numbers and booleans, and refuses what has no text', () => {
    const template = new SubjectTemplate('a.{v}');
    const values = [1.5, -3, false, 2n ** 64n];
    expect(values.map((v) => template.fill({ v }))).toEqual([
      'a.1%2E5',
      'a.-3',
      'a.false',
      'a.18446744073709551616',
    ]);
    for (const v of [undefined, null, '', {}, []])
      expect(() => template.fill({ v })).toThrow('"v" is missing');
    expect(() => template.fill({ v: '.'.repeat(1000) })).toThrow('longer than');
    expect(() => new SubjectTemplate('a.{constructor}').fill({})).toThrow('is missing');
  });

  it.each(['', 'a..b', 'a.*', 'a.>', 'a b', 'a.{', 'a.{}', 'a}', 'a\r\nPUB'])('refuses %j', (text) => {
    expect(() => new SubjectTemplate(text)).toThrow('The subject');
    expect(() => checkPlainSubject(text)).toThrow('The subject');
  });
});

describe('a subject pattern', () => {
  it('lifts tokens as text or as exact numbers', () => {
    const pattern = new SubjectPattern('s.{site}.*.{floor:number}.>');
    expect(pattern.subject).toBe('s.*.*.*.>');
    expect(Object.fromEntries(pattern.attributes('s.007.x.-12.y.z'))).toEqual({ site: '007', floor: -12 });
    expect(pattern.attributes('s.a.x.9007199254740993.y')[1][1]).toBe(9007199254740993n);
    expect(() => pattern.attributes('s.a.x.0x10.y')).toThrow('"floor" is not a number');
  });

  it('overlaps another exactly if some subject matches both', () => {
    const words = (tokens: string[], length: number): string[] =>
      length === 1
        ? tokens
        : [...tokens, ...words(tokens, length - 1).flatMap((rest) => tokens.map((t) => `${t}.${rest}`))];
    const patterns = ['>', ...words(['a', 'b', '*'], 2).flatMap((pattern) => [pattern, `${pattern}.>`])];
    const matches = (pattern: string, subject: string): boolean =>
      new RegExp(`^${pattern.replaceAll('.', '\\.').replaceAll('*', '[ab]').replace('>', '.+')}$`).test(
        subject,
      );
    const subjects = words(['a', 'b'], 3);
    for (const first of patterns) {
      for (const second of patterns)
        expect(overlap(first, second)).toBe(
          subjects.some((each) => matches(first, each) && matches(second, each)),
        );
    }
  });

  it.each(['', 'a.', '>.a', 'a*', 'a.x{y}', 'a b', 'a.'.repeat(28).concat('a')])('refuses %j', (text) => {
    expect(() => new SubjectPattern(text)).toThrow('The subject');
  });
});

describe('the echo guard', () => {
  it("holds an event back exactly from the subjects that its route's pattern matches", () => {
    const tokens = (...choices) => fc.array(fc.constantFrom(...choices), { minLength: 1, maxLength: 3 });
    const [same, other] = [new EchoGuard('one'), new EchoGuard('two')];
    fc.assert(
      fc.property(tokens('a', 'b', '*'), fc.boolean(), tokens('a', 'b'), (head, tail, subjectTokens) => {
        const pattern = [...head, ...(tail ? ['>'] : [])].join('.');
        const subject = subjectTokens.join('.');
        const oracle = new RegExp(
          `^${pattern.replaceAll('.', '\\.').replaceAll('*', '[^.]+').replace('>', '.+')}$`,
        );
        const id = `${routePrefix('one', pattern)}abc:7`;
        expect(same.forbids(id, subject)).toBe(oracle.test(subject));
        expect(other.forbids(id, subject)).toBe(false);
      }),
      seeded,
    );
    expect([`${RELAY_PREFIX}x:1`, 'someone:1'].map((id) => other.forbids(id, 'a'))).toEqual([true, false]);
  });

  it("leaves room in a publisher's name for its random part", () => {
    expect(routePrefix('n'.repeat(64), 'a.'.repeat(27).concat('a')).length).toBeLessThanOrEqual(64 - 16);
  });
});
