import { expect, it } from 'vitest';
import { pickRows } from '../../src/log/block-bytes.js';
import { decodeFrame, encodeMessage } from '../../src/overlay/codec.js';
import { adoptCoordinates, packCoordinates } from '../../src/routing/coordinates.js';
import { blockOf, forSeeds, range } from '../log/world.js';

const axis = (attribute, kind = 'number') => ({ attribute, kind });
const AXES = [axis('x'), axis('t', 'time'), axis('t'), axis('y')];

it('gives a child the numbers that it would have read itself', () =>
  forSeeds(30, ({ int, pick, random, chance, shuffled }) => {
    const value = () => pick([random(), -int(9), 'text', null, undefined, '2026-01-05T10:00:00Z']);
    const block = blockOf(range(60).map(() => ({ x: value(), y: value(), t: value() })));
    const known = shuffled(AXES).slice(int(4));
    block.numbers(known);
    const rows = chance(0.3) ? undefined : range(60).filter(() => chance(0.6));
    const [{ packed }] = decodeFrame(encodeMessage({ t: 'batch', packed: packCoordinates(block, rows) }));
    const [given, parsed] = range(2).map(() => pickRows(block, rows ?? range(60)));
    adoptCoordinates(given, packed);
    expect(given.knownAxes).toEqual(known);
    const asked = shuffled(AXES);
    expect(given.numbers(asked)).toEqual(parsed.numbers(asked));
  }));

it('refuses columns of another length than the block', () => {
  expect(() => adoptCoordinates(blockOf([{}, {}]), [[axis('x')], new Uint8Array(8)])).toThrow('malformed');
});
