/** No way of giving a filter drops a condition in silence. */

import fc from 'fast-check';
import { afterEach, describe, expect, it, vi } from 'vitest';
import { connect, matches, parseFilter } from '../../src/index.js';
import { repeatedKey } from '../../src/protocol/json.js';
import { defer, Raw, serve, token } from '../server/harness.js';

afterEach(() => vi.restoreAllMocks());

class Scope {
  get tenant() {
    return 'acme';
  }
}

const SLIPS = [
  [{ tenant: undefined }, '"tenant" is undefined'],
  [{ speed: { gt: undefined, lt: 5 } }, '"gt" of "speed" is undefined'],
  [[{ a: 1 }, { b: undefined }], '"b" is undefined'],
  [{ $and: [{ c: undefined }] }, '"c" is undefined'],
  [{ $within: undefined }, '"$within" is undefined'],
  [['d = 1', ' '], 'a filter in a list is empty text'],
  [Object.create({ e: 1 }), '"e" is inherited'],
  [new Scope(), '"tenant" is inherited'],
];

describe('a condition that JSON would leave out', () => {
  it.each(SLIPS)('is never signed into a token: %j', async (filter, cause) => {
    await expect(token({ subscribe: ['s'], filter })).rejects.toThrow(cause);
    await expect(token({ publish: [{ stream: 's', filter }] })).rejects.toThrow(cause);
  });

  it.each(SLIPS)('gets one warning from parseFilter: %j', (filter, cause) => {
    const warn = vi.spyOn(console, 'warn').mockReturnValue();
    parseFilter(filter);
    parseFilter(filter);
    expect(warn.mock.calls).toEqual([['rangecast:', expect.stringContaining(cause)]]);
  });

  it('gets a warning from each call of the library that takes a filter', async () => {
    const warn = vi.spyOn(console, 'warn').mockReturnValue();
    const client = await connect((await serve()).url);
    defer(() => client.close());
    const subscription = await client.subscribe('s', { sub: undefined });
    await subscription.update({ update: undefined });
    await client.track('s', { track: undefined });
    await client.query('s', { query: undefined });
    expect(warn.mock.calls.map(([, text]) => text.split('"')[1])).toEqual([
      'sub',
      'update',
      'track',
      'query',
    ]);
  });
});

describe('a key that is named twice', () => {
  it('is refused in text and on the wire', async () => {
    const twice = '{"mag": {"gt": 1}, "mag": {"lt": 5}}';
    expect(() => parseFilter(twice)).toThrow('"mag" is named twice');
    const raw = await Raw.open((await serve()).url);
    for (const fields of [`"filter":${twice}`, '"filter":"a = 1","filter":"b = 1"']) {
      raw.messages.length = 0;
      raw.ws.send(`{"op":"sub","id":1,"stream":"s",${fields}}`);
      expect(await raw.error()).toMatchObject({ id: 1, code: 'bad_filter' });
    }
  });

  it('is found exactly where one object has it, however it is spelled', () => {
    const member = fc.tuple(
      fc.constantFrom('a', 'b', ':', '"', '{', '\\'),
      fc.jsonValue({ maxDepth: 2 }),
      fc.boolean(),
    );
    const escaped = (key) => `"\\u${key.charCodeAt(0).toString(16).padStart(4, '0')}"`;
    const property = fc.property(fc.array(member, { maxLength: 4 }), (members) => {
      const texts = members.map(
        ([key, value, odd]) => `${odd ? escaped(key) : JSON.stringify(key)} : ${JSON.stringify(value)}`,
      );
      const expected = members.map(([key]) => key).find((key, i, keys) => keys.indexOf(key) < i);
      expect(repeatedKey(`[{"a": 1}, {${texts.join(',')}}]`)).toBe(expected);
    });
    fc.assert(property, { seed: 1, numRuns: 500 });
  });
});

it('$and keeps every condition of filters in different forms', () => {
  const filter = parseFilter({ $and: ['x > 1 or y = 1', '{"x": [null, 3]}', [{ t: 'a' }, { t: 'b' }]] });
  const events = [{ x: 2, t: 'b' }, { x: 4, t: 'a' }, { x: 0, t: 'a' }, { x: 0, y: 1, t: 'a' }, { x: 2 }];
  expect(events.map((event) => matches(filter, event))).toEqual([true, false, false, true, false]);
});
