import { expect, it } from 'vitest';
import { readAttribute } from '../../src/filter/attribute.js';
import { Projection } from '../../src/match/projection.js';
import { blockOf, forSeeds, range } from '../log/world.js';

it('keeps what a filter would read at each path, and no other leaf outside an array', () =>
  forSeeds(200, ({ int, pick }) => {
    const names = ['a', 'b', 'a.b', 'é"', '0'];
    const anyValue = (depth) =>
      depth > 0 && int(3) > 0
        ? pick([objectOf, objectOf, (below) => [anyValue(below)]])(depth - 1)
        : pick([int(9), 'x,}', null, true]);
    const objectOf = (depth) => Object.fromEntries(range(int(5)).map(() => [pick(names), anyValue(depth)]));
    const event = objectOf(3);
    const paths = range(int(4)).map(() =>
      range(1 + int(2))
        .map(() => pick(names))
        .join('.'),
    );
    const projection = Projection.of(paths);
    const cut = JSON.parse(projection.text(JSON.stringify(event, null, int(2))));
    expect(JSON.parse(projection.row(blockOf([{}, event]), 1))).toEqual(cut);
    for (const path of paths) expect(readAttribute(cut, path)).toEqual(readAttribute(event, path));
    const check = (value, at) => {
      if (paths.includes(at)) return;
      expect(paths.some((path) => path.startsWith(`${at}.`))).toBe(true);
      if (!Array.isArray(value))
        for (const [name, inner] of Object.entries(value)) check(inner, `${at}.${name}`);
    };
    for (const [name, value] of Object.entries(cut)) check(value, name);
  }));

it('keeps every digit, and is shared by equal lists', () => {
  const projection = Projection.of(['n', 'p.x']);
  expect(projection.text('{"m":1,"n":12345678901234567891,"p":{"x":1.50,"y":2}}')).toBe(
    '{"n":12345678901234567891,"p":{"x":1.50}}',
  );
  expect(Projection.of(['p.x', 'n', 'n'])).toBe(projection);
});
