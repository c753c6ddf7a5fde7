/**
 * Large shapes and lists: what they cost to parse, to match and to hold.
 *
 *   npx tsx bench/shapes.ts
 *
 * Times are this process's CPU time, the median of several rounds. It fails if a footprint is below the heap that it stands for.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { widen } from '../src/filter/algebra.js';
import type { Filter } from '../src/filter/box.js';
import { footprintOf } from '../src/filter/footprint.js';
import { parseFilter } from '../src/filter/parse.js';
import { filterWarnings } from '../src/filter/warnings.js';
import { seededRandom } from '../src/load/workload.js';
import { EventBlock } from '../src/match/event-block.js';
import { MatchIndex } from '../src/match/match-index.js';
import { regionsOf } from '../src/summary/region.js';
import { Summary } from '../src/summary/summary.js';
import { archipelago, coast, polygonOf } from '../test/filter/outlines.js';
import { median, printTable } from './figures.js';

const EVENTS = 10_000;
const ROUNDS = 9;

setFlagsFromString('--expose-gc');
const collectGarbage: () => void = runInNewContext('gc');
const random = seededRandom(1);

function times<T>(count: number, make: (i: number) => T): T[] {
  return Array.from({ length: count }, (_, i) => make(i));
}

function cpuMs(action: () => unknown): number {
  const rounds = times(ROUNDS, () => {
    const before = process.cpuUsage();
    action();
    const { user, system } = process.cpuUsage(before);
    return (user + system) / 1000;
  });
  return median(rounds);
}

/** Spread evenly over the bounding box of `coast`. */
const block = EventBlock.fromTexts(
  times(EVENTS, () => JSON.stringify({ lon: 20 * random(), lat: 40 + 20 * random() })),
);

function matchMs(filters: readonly Filter[]): number {
  const index = new MatchIndex();
  for (const filter of filters) index.add(filter);
  return cpuMs(() => index.match(block));
}

function outlines(): void {
  const rows = [360, 3600, 36_000, 99_999].map((corners) => {
    const ring = coast(corners);
    const json = JSON.stringify({ $within: { polygon: polygonOf(ring) } });
    const text = `within polygon((${ring.map((position) => position.join(' '))}))`;
    const parsed = JSON.parse(json);
    const filter = parseFilter(parsed);
    const fresh = (): Filter => {
      parsed.$within.polygon.coordinates[0][1][0] += 1e-9;
      return parseFilter(parsed);
    };
    return {
      Corners: String(corners),
      'Parse and index': cpuMs(fresh),
      'From JSON text': cpuMs(() => parseFilter(json)),
      'From the text form': cpuMs(() => parseFilter(text)),
      '1 filter': matchMs([filter]),
      '20 filters': matchMs(times(20, () => parseFilter(parsed))),
      '500 filters': matchMs(times(500, () => parseFilter(parsed))),
      '20, margin of 5 km': matchMs(times(20, () => widen(filter, 5000))),
    };
  });
  printTable(`Milliseconds to read one outline, and to match ${EVENTS} events`, rows);
}

const viewport = (): number[] => {
  const [west, south] = [20 * random(), 40 + 20 * random()];
  return [west, south, west + 0.2, south + 0.2];
};
const asRanges = ([west, south, east, north]: number[]): object => ({
  lon: [west, east],
  lat: [south, north],
});
const asBbox = (bbox: number[]): object => ({ $within: { bbox } });

/** The two spellings take turns, and each keeps its best, so that neither gains from going first. */
function viewports(): void {
  const bounds = times(20_000, viewport);
  const measure = (spell: (bbox: number[]) => object): number[] => {
    const raws = bounds.map(spell);
    const filters = raws.map(parseFilter);
    return [
      cpuMs(() => raws.map(parseFilter)) / raws.length,
      cpuMs(() => raws.map((raw, i) => filterWarnings(raw, filters[i]))) / raws.length,
      matchMs(filters) / EVENTS,
    ];
  };
  const turns = times(3, () => [asRanges, asBbox].map(measure));
  const rows = ['Two ranges', 'bbox'].map((name, spelling) => {
    const [parse, warnings, match] = times(
      3,
      (i) => 1e6 * Math.min(...turns.map((turn) => turn[spelling][i])),
    );
    return { Viewport: name, Parse: parse, Warnings: warnings, 'Match an event': match };
  });
  printTable(`Nanoseconds, with ${bounds.length} viewports`, rows);
}

async function memoryUsed(): Promise<number> {
  // The engine keeps the last text that a pattern matched, which may be a whole filter.
  /./.test('.');
  // Weakly held parts go only after the event loop has turned, and their buffers after that.
  for (let pass = 0; pass < 3; pass++) {
    await sleep(10);
    collectGarbage();
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** Holds filters as a broker with neighbours does. Each is read from text, so that it has strings of its own. */
async function footprint(
  name: string,
  count: number,
  make: (i: number) => unknown,
): Promise<Record<string, string | number>> {
  const before = await memoryUsed();
  const [index, summary] = [new MatchIndex(), new Summary(2048)];
  const filters = times(count, (i) => {
    const raw = make(i);
    return parseFilter(typeof raw === 'string' ? raw : JSON.stringify(raw));
  });
  for (const filter of filters) {
    index.add(filter);
    for (const region of regionsOf(filter)) summary.add(region);
  }
  index.match(EventBlock.fromTexts(['{"id":"none","lon":3,"lat":3}']));
  const measured = (await memoryUsed()) - before;
  const footprints = filters.map(footprintOf);
  const parts = [...footprints, ...new Set(footprints.flatMap(({ shared }) => shared))];
  const estimated = parts.reduce((sum, { bytes }) => sum + bytes, 0);
  // This also keeps the index and the summary alive until they have been measured.
  if (estimated < measured || index.size !== count || !summary.changed) process.exitCode = 1;
  return {
    Filter: name,
    Count: count,
    Measured: measured / count,
    Estimated: estimated / count,
    Ratio: estimated / measured,
  };
}

async function footprints(): Promise<void> {
  const ids = (count: number, first = 0): string[] => times(count, (i) => `vehicle-${first + i}`);
  const [outline, islands] = [polygonOf(coast(36_000)), archipelago(20)];
  const small = (): number[][] => coast(8, viewport().slice(0, 2) as [number, number], 0.1);
  const cases: [string, number, (i: number) => unknown][] = [
    ['Two ranges', 20_000, () => asRanges(viewport())],
    [
      'Viewports of every size',
      20_000,
      () => ({ x: [random(), 1 + random() ** 8], y: [-(random() ** 8), random()] }),
    ],
    ['bbox', 20_000, () => asBbox(viewport())],
    ['bbox and a tenant', 20_000, (i) => ({ ...asBbox(viewport()), tenant: `t${i % 50}` })],
    ['One id', 20_000, (i) => ({ id: `vehicle-${i}` })],
    ['One number', 20_000, (i) => ({ id: i })],
    ['has and prefix', 20_000, (i) => ({ tags: { has: `t${i}` }, name: { prefix: `van-${i}` } })],
    ['A circle', 20_000, () => ({ $within: { circle: viewport().slice(0, 2), metres: 500 } })],
    ['Its own small polygon', 10_000, () => ({ $within: { polygon: polygonOf(small()) } })],
    [
      'Its own route of 200 corners',
      500,
      (i) => ({
        $within: { line: { type: 'LineString', coordinates: coast(200, [0, 0], 1, i + 1) }, metres: 200 },
      }),
    ],
    ['Its own 8 ids', 10_000, (i) => ({ id: { in: ids(8, 8 * i) } })],
    ['Its own 1,000 ids', 100, (i) => ({ id: { in: ids(1000, 1000 * i) } })],
    ['Its own 50,000 ids', 4, (i) => ({ id: { in: ids(50_000, 50_000 * i) } })],
    ['The same 1,000 ids and a viewport', 200, () => ({ ...asRanges(viewport()), id: { in: ids(1000) } })],
    ['The same outline of 36,000 corners', 200, () => ({ $within: { polygon: outline } })],
    [
      'That as text, with a long name',
      20,
      (i) =>
        `name = 'a name of some length ${i}' and within polygon((${outline.coordinates[0].map((position) => position.join(' '))}))`,
    ],
    [
      'The same 169 islands and 1,000 ids',
      100,
      (i) => ({ $within: { polygon: islands }, id: { in: ids(1000) }, speed: [i, null] }),
    ],
  ];
  const rows = [];
  for (const each of cases) rows.push(await footprint(...each));
  printTable('Bytes for each filter, with its entries in the index and the summary', rows);
}

outlines();
viewports();
await footprints();
