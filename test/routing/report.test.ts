import { expect, it } from 'vitest';
import { RangecastError } from '../../src/protocol/errors.js';
import { decodeProgress, encodeProgress } from '../../src/routing/progress.js';
import { decodeReport, encodeReport } from '../../src/routing/report.js';
import { forSeeds, range, type World } from '../log/world.js';
import { regionsFor } from '../summary/link.js';

const anySize = ({ random, int }: World) => Math.floor(random() * 2 ** int(49));

/** Damaged bytes are read as something, or refused with a coded error. */
function expectCoded({ int }: World, bytes: Uint8Array, decode: (bytes: Uint8Array) => unknown) {
  expect(() => decode(bytes.subarray(0, int(bytes.length)))).toThrow(RangecastError);
  try {
    decode(bytes.with(int(bytes.length), int(256)));
  } catch (error) {
    expect(error).toBeInstanceOf(RangecastError);
  }
}

it('reads a report as it was written', () =>
  forSeeds(100, (world) => {
    const { int, chance, random } = world;
    const regions = range(6).flatMap((i) =>
      regionsFor({ x: [i, i + world.pick([1, random()])], kind: `k${i}` }),
    );
    const some = () => regions.filter(() => chance(0.4));
    const updates = range(int(4)).map(() => ({
      summary: anySize(world),
      widened: chance(0.5),
      added: some(),
      removed: some(),
      attached: range(int(3)).map((i) => [anySize(world), `source-${i}`]),
      detached: range(int(3)).map(() => anySize(world)),
    }));
    const digest = chance(0.5) ? anySize(world) : undefined;
    const report = { number: anySize(world), version: anySize(world), updates, digest };
    const byIds = ({ updates, ...rest }) => ({
      ...rest,
      updates: updates.map((update) => ({
        ...update,
        added: update.added.map(({ id }) => id),
        removed: update.removed.map(({ id }) => id),
      })),
    });
    expect(byIds(decodeReport(encodeReport(report)))).toEqual(byIds(report));
    expectCoded(world, encodeReport(report), decodeReport);
  }));

it('spells a region once, however many summaries it joins', () => {
  const sizeFor = (summaries: number) => {
    const update = (summary: number) => {
      const added = regionsFor({ x: [0.1, 0.2], y: [0.3, 0.4] });
      return { summary, widened: true, added, removed: [], attached: [], detached: [] };
    };
    return encodeReport({ number: 1, version: 1, updates: range(summaries).map(update) }).length;
  };
  expect(sizeFor(11) - sizeFor(1)).toBe(10 * 4);
});

it('reads progress as it was written', () =>
  forSeeds(100, (world) => {
    const entries = range(world.int(6)).map(() => ({
      attachment: anySize(world),
      range: world.chance(0.5) ? [anySize(world), anySize(world)].sort((a, b) => a - b) : undefined,
      version: world.pick([7, anySize(world)]),
      alive: world.chance(0.5),
    }));
    expect(decodeProgress(encodeProgress(entries))).toEqual(entries);
    expectCoded(world, encodeProgress(entries), decodeProgress);
  }));
