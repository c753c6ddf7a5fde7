import { describe, expect, it } from 'vitest';
import { pageToken, parseQuery } from '../../src/query/query.js';

const sphere = (to: object) => ({ nearest: { to, k: 1, metric: 'sphere' } });

describe('parseQuery', () => {
  it('takes no options, or null ones, as a range of the largest size', () => {
    for (const options of [
      { op: 'query', id: 1 },
      { limit: null, after: null, count: false, nearest: null },
    ]) {
      expect(parseQuery(options, 100)).toEqual({ kind: 'range', limit: 100 });
    }
  });

  it.each(['', 'bus "7"', '🚌', '\ud800'])('reads the key %j back from its page token', (key) => {
    expect(parseQuery({ after: pageToken(key) }, 100)).toMatchObject({ after: key });
  });

  it('treats __proto__ as an attribute like any other', () => {
    expect(parseQuery(JSON.parse('{"skyline":{"__proto__":"max"}}'), 100)).toMatchObject({
      attributes: ['__proto__'],
      signs: [-1],
    });
  });

  it.each<[Record<string, unknown>, string, RegExp]>([
    [{ limit: 0 }, 'bad_query', /"limit" must be a whole number/],
    [{ limit: '5' }, 'bad_query', /"limit" must be a whole number/],
    [{ limit: 101 }, 'too_many', /101.*at most 100/],
    [{ limit: 2n ** 60n }, 'too_many', /at most 100/],
    [{ after: 'bus-7' }, 'bad_query', /"after"/],
    [{ after: pageToken('a').replace('v1', 'v2') }, 'bad_query', /"after"/],
    [{ after: 7 }, 'bad_query', /"after"/],
    [{ count: 1 }, 'bad_query', /"count"/],
    [{ count: true, skyline: { x: 'min' } }, 'bad_query', /"count" and "skyline"/],
    [{ limit: 5, skyline: { x: 'min' } }, 'bad_query', /"limit".*"skyline"/],
    [{ nearest: [] }, 'bad_query', /"nearest" must be an object/],
    [{ nearest: { to: {}, k: 1 } }, 'bad_query', /"nearest.to" must name attributes/],
    [{ nearest: { to: { x: NaN }, k: 1 } }, 'bad_query', /"x".*finite/],
    [{ nearest: { to: { x: 1 } } }, 'bad_query', /"nearest.k"/],
    [{ nearest: { to: { x: 1 }, k: 101 } }, 'too_many', /"nearest.k"/],
    [{ nearest: { to: { x: 1 }, k: 1, metric: 'taxi' } }, 'bad_query', /"nearest.metric"/],
    [{ nearest: { to: { x: 1 }, k: 1, sphere: true } }, 'bad_query', /not "sphere"/],
    [sphere({ lon: 1 }), 'bad_query', /2 attributes/],
    [sphere({ a: 37, b: -122 }), 'bad_query', /"b" is -122.*longitude first/],
    [sphere({ a: 181, b: 0 }), 'bad_query', /"a" is 181.*longitude first/],
    [sphere({ lat: 48, lon: 2 }), 'bad_query', /"lat" comes before "lon"/],
    [{ skyline: { x: 'best' } }, 'bad_query', /"x".*"min" or "max"/],
    [{ skyline: { '': 'min' } }, 'bad_query', /attribute name/],
    [{ skyline: Object.fromEntries(Array.from({ length: 257 }, (_, at) => [at, 'min'])) }, 'too_many', /257/],
  ])('refuses a bad option and names the cause (%#)', (options, code, message) => {
    expect(() => parseQuery(options, 100)).toThrow(
      expect.objectContaining({ code, message: expect.stringMatching(message) }),
    );
  });
});
