/**
 * Matching alone, against rbush. Prints one JSON line per case.
 *
 *   npx tsx bench/match.ts [WORKLOAD:SUBSCRIPTIONS]...      for example fleet:100000 symbol:10000
 *
 * Both sides start from attributes that are already decoded. Times are this process's CPU time, the
 * median of interleaved rounds. `scanNs` is the cost before matching: checking frames and reading columns.
 */

import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { parseFilter } from '../src/filter/parse.js';
import { RbushMatcher } from '../src/load/rbush-matcher.js';
import type { Workload } from '../src/load/workload.js';
import type { EventBlock } from '../src/match/event-block.js';
import { scanFrame } from '../src/match/frame-scan.js';
import { MatchIndex } from '../src/match/match-index.js';
import { DEFAULT_LIMITS } from '../src/protocol/limits.js';
import { median } from './figures.js';
import { WORKLOADS } from './workloads.js';

const EVENTS = 50_000;
const BATCH = 500;
const ROUNDS = 5;
const MOVES = 100_000;
const NODE_SIZES = [6, 9, 16];
const DEFAULT_CASES = ['fleet:10000', 'fleet:100000', 'fleet:1000000', 'symbol:100000', 'eight:10000'];

setFlagsFromString('--expose-gc');
const collectGarbage: () => void = runInNewContext('gc');

function heldBytes(): number {
  collectGarbage();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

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

function run(name: string, subscriptions: number): object {
  const workload = WORKLOADS[name]({ subscriptions, events: EVENTS });
  const frames = Array.from({ length: EVENTS / BATCH }, (_, i) => {
    const events = workload.events.slice(i * BATCH, (i + 1) * BATCH);
    return Buffer.from(JSON.stringify({ op: 'pub', stream: name, events }));
  });

  const index = new MatchIndex();
  let longestMs = 0;
  const timed = (change: () => unknown): void => {
    const start = performance.now();
    change();
    longestMs = Math.max(longestMs, performance.now() - start);
  };
  const before = heldBytes();
  const addNs = cpuNanos(() => {
    for (const filter of workload.filters) timed(() => index.add(parseFilter(filter)));
  });
  const bytes = heldBytes() - before;

  const scan = (): EventBlock[] =>
    frames.map((frame) => scanFrame(frame, DEFAULT_LIMITS, () => index.axes)[0].events as EventBlock);
  const blocks = scan();
  const ours = (): number => blocks.reduce((sum, block) => sum + index.match(block).offsets[block.count], 0);
  const deliveries = ours();
  const peers = NODE_SIZES.map((nodeSize) => rbushPeer(workload, nodeSize));
  if (peers.some((peer) => peer() !== deliveries)) throw new Error(`${name}: rbush and the index disagree`);
  collectGarbage();
  const contenders = [scan, ours, ...peers];
  const rounds = Array.from({ length: ROUNDS }, () => contenders.map(cpuNanos));
  const [scanNs, matchNs, ...peerNs] = contenders.map(
    (_, i) => median(rounds.map((round) => round[i])) / EVENTS,
  );

  const moved = Array.from({ length: MOVES }, () => parseFilter(workload.nextFilter()));
  const moveNs = cpuNanos(() => {
    moved.forEach((filter, i) => {
      timed(() => {
        index.remove((i * 7919) % subscriptions);
        index.add(filter);
      });
    });
  });
  return {
    workload: name,
    subscriptions,
    deliveriesPerEvent: Number((deliveries / EVENTS).toFixed(2)),
    scanNs: Math.round(scanNs),
    matchNs: Math.round(matchNs),
    rbushNs: Math.round(Math.min(...peerNs)),
    timesRbush: Number((Math.min(...peerNs) / matchNs).toFixed(1)),
    parseAndAddNs: Math.round(addNs / subscriptions),
    moveNs: Math.round(moveNs / MOVES),
    // By the wall clock, so it includes garbage collection and time given to other processes.
    longestChangeMs: Number(longestMs.toFixed(1)),
    bytesPerFilter: Math.round(bytes / subscriptions),
  };
}

for (const spec of process.argv.length > 2 ? process.argv.slice(2) : DEFAULT_CASES) {
  const [name, count] = spec.split(':');
  if (!Object.hasOwn(WORKLOADS, name) || !(Number(count) >= 1)) {
    console.error(
      `Expected WORKLOAD:SUBSCRIPTIONS with one of ${Object.keys(WORKLOADS).join(', ')}, not ${spec}.`,
    );
    process.exit(2);
  }
  console.log(JSON.stringify(run(name, Math.floor(Number(count)))));
}
