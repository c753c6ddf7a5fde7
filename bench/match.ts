/**
 * Matching alone, against rbush. Prints one JSON line per case.
 *
 *   npx tsx bench/match.ts [WORKLOAD:SUBSCRIPTIONS]...      for example fleet:100000 symbol:10000
 *
 * The workloads that an R-tree cannot hold are only timed, and a sample of their events is checked by brute force.
 * Both sides start from attributes that are already decoded. Times are this process's CPU time, the
 * median of interleaved rounds. `scanNs` is the cost before matching: checking frames and reading columns.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { matches } from '../src/filter/evaluate.js';
import { parseFilter } from '../src/filter/parse.js';
import { RbushMatcher } from '../src/load/rbush-matcher.js';
import type { Workload, WorkloadOptions } from '../src/load/workload.js';
import type { EventBlock } from '../src/match/event-block.js';
import { scanFrame } from '../src/match/frame-scan.js';
import { MatchIndex } from '../src/match/match-index.js';
import { DEFAULT_LIMITS } from '../src/protocol/limits.js';
import { median } from './figures.js';
import { listWorkload, sensorWorkload, WORKLOADS } from './workloads.js';

const EVENTS = 50_000;
const BATCH = 500;
const ROUNDS = 5;
const MOVES = 100_000;
const NODE_SIZES = [6, 9, 16];
const DEFAULT_CASES = [
  'fleet:10000',
  'fleet:100000',
  'fleet:1000000',
  'symbol:100000',
  'eight:10000',
  'lists3000:150',
  'lists9000:150',
  'sensors:10000',
];
const WITHOUT_PEER: Record<string, (options: WorkloadOptions) => Workload<object, object>> = {
  lists3000: (options) => listWorkload(3000, options),
  lists9000: (options) => listWorkload(9000, options),
  sensors: sensorWorkload,
};
const NAMES = [...Object.keys(WORKLOADS), ...Object.keys(WITHOUT_PEER)];

setFlagsFromString('--expose-gc');
const collectGarbage: () => void = runInNewContext('gc');

function cpuNanos(action: () => unknown): number {
  const before = process.cpuUsage();
  action();
  const { user, system } = process.cpuUsage(before);
  return 1000 * (user + system);
}

function rbushPeer({ filters, events }: Workload, nodeSize: number): () => number {
  const matcher = new RbushMatcher([...filters.entries()], nodeSize);
  return () => {
    let deliveries = 0;
    const count = (): number => deliveries++;
    for (const event of events) matcher.match(event, count);
    return deliveries;
  };
}

function checkByBruteForce(
  { filters, events }: Workload<object, object>,
  index: MatchIndex,
  block: EventBlock,
): void {
  const { offsets } = index.match(block);
  let deliveries = 0;
  for (const input of filters) {
    const filter = parseFilter(input);
    for (let row = 0; row < block.count; row++) deliveries += Number(matches(filter, events[row]));
  }
  if (deliveries !== offsets[block.count]) throw new Error('brute force and the index disagree');
}

/** The longest of some intervals once garbage collection is taken out, and the longest such collection. */
function pausesIn(intervals: [start: number, end: number][], collections: PerformanceEntry[]): number[] {
  const collected = intervals.map(([start, end]) =>
    collections.reduce((sum, gc) => sum + (gc.startTime >= start && gc.startTime < end ? gc.duration : 0), 0),
  );
  const own = intervals.map(([start, end], i) => end - start - collected[i]);
  return [own, collected].map((times) => Number(Math.max(0, ...times).toFixed(1)));
}

async function run(name: string, subscriptions: number): Promise<object> {
  const hasPeer = Object.hasOwn(WORKLOADS, name);
  const workload = (hasPeer ? WORKLOADS : WITHOUT_PEER)[name]({ subscriptions, events: EVENTS });
  const frames = Array.from({ length: EVENTS / BATCH }, (_, i) => {
    const events = workload.events.slice(i * BATCH, (i + 1) * BATCH);
    return Buffer.from(JSON.stringify({ op: 'pub', stream: name, events }));
  });

  const index = new MatchIndex();
  const slow: [start: number, end: number][] = [];
  const collections: PerformanceEntry[] = [];
  const observer = new PerformanceObserver((list) => collections.push(...list.getEntries()));
  observer.observe({ entryTypes: ['gc'] });
  const timed = (change: () => unknown): void => {
    const start = performance.now();
    change();
    const end = performance.now();
    if (end - start > 1) slow.push([start, end]);
  };
  collectGarbage();
  const addNs = cpuNanos(() => {
    for (const filter of workload.filters) timed(() => index.add(parseFilter(filter)));
  });

  const scan = (): EventBlock[] =>
    frames.map((frame) => scanFrame(frame, DEFAULT_LIMITS, () => index.axes)[0].events as EventBlock);
  const blocks = scan();
  const ours = (): number => blocks.reduce((sum, block) => sum + index.match(block).offsets[block.count], 0);
  const deliveries = ours();
  const peers = hasPeer ? NODE_SIZES.map((nodeSize) => rbushPeer(workload as Workload, nodeSize)) : [];
  if (!hasPeer) checkByBruteForce(workload, index, blocks[0]);
  if (peers.some((peer) => peer() !== deliveries)) throw new Error(`${name}: rbush and the index disagree`);
  collectGarbage();
  const contenders = [scan, ours, ...peers];
  const rounds = Array.from({ length: ROUNDS }, () => contenders.map(cpuNanos));
  const [scanNs, matchNs, ...peerNs] = contenders.map(
    (_, i) => median(rounds.map((round) => round[i])) / EVENTS,
  );

  const moved = Array.from({ length: hasPeer ? MOVES : subscriptions }, () =>
    parseFilter(workload.nextFilter()),
  );
  const moveNs = cpuNanos(() => {
    moved.forEach((filter, i) => {
      timed(() => {
        index.remove((i * 7919) % subscriptions);
        index.add(filter);
      });
    });
  });
  // Collections are reported once the event loop has turned.
  await sleep(100);
  observer.disconnect();
  const [longestChangeMs, longestCollectionMs] = pausesIn(slow, collections);
  return {
    workload: name,
    subscriptions,
    deliveriesPerEvent: Number((deliveries / EVENTS).toFixed(2)),
    scanNs: Math.round(scanNs),
    matchNs: Math.round(matchNs),
    ...(hasPeer && {
      rbushNs: Math.round(Math.min(...peerNs)),
      timesRbush: Number((Math.min(...peerNs) / matchNs).toFixed(1)),
    }),
    parseAndAddNs: Math.round(addNs / subscriptions),
    moveNs: Math.round(moveNs / moved.length),
    longestChangeMs,
    // This process also holds the workload and rbush's trees, so its collections are longer than a broker's.
    longestCollectionMs,
  };
}

for (const spec of process.argv.length > 2 ? process.argv.slice(2) : DEFAULT_CASES) {
  const [name, count] = spec.split(':');
  if (!NAMES.includes(name) || !(Number(count) >= 1)) {
    console.error(`Expected WORKLOAD:SUBSCRIPTIONS with one of ${NAMES.join(', ')}, not ${spec}.`);
    process.exit(2);
  }
  console.log(JSON.stringify(await run(name, Math.floor(Number(count)))));
}
