import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import type { Outcome } from '../../src/load/load.js';
import { median } from '../figures.js';
import type { Tile } from './nats-peer.js';

export interface SetUp {
  name: string;
  system: 'rangecast' | 'nats' | 'plain';
  workload: string;
  subscriptions?: number;
  connections?: number;
  /** In each round, and how many of them are distinct. */
  events?: number;
  pool?: number;
  rate?: number;
  servers?: number;
  /** The servers are in a row, with all subscribers on the last. Otherwise those are spread. The publisher is on the first. */
  farEnd?: boolean;
  tile?: Tile;
  format?: 'json' | 'cbor';
  /** The clients speak plain JSON, without the library. */
  bare?: boolean;
  key?: string;
  /** The share of the subscriptions that may move, and so is not checked. */
  movers?: { share: number; moving: boolean };
}

export interface Round extends Outcome {
  /** CPU time for each event, by server, and in the one process that holds all the clients. */
  serverMicros: number[];
  clientMicros: number;
  /** Received by the clients. */
  bytesPerEvent: number;
  peakBytes: number;
  /** The rest are rangecast's alone. */
  movesPerSecond: number;
  longestPauseMs: number;
  heldPerSubscription: number;
  residentPerSubscription: number;
}

export interface Result extends SetUp {
  /** The median of a figure over the rounds. */
  of(figure: (round: Round) => number): number;
  rounds: Round[];
  /** The very first round, on fresh processes. */
  cold: Round;
}

/** Untimed rounds go on for this long, so that code is compiled, and heaps and logs have stopped growing. */
const WARM_UP_SECONDS = 5;

async function answerOf<T>(child: ChildProcess, name: string): Promise<T> {
  const answered = new AbortController();
  const { signal } = answered;
  const ended = once(child, 'exit', { signal }).then(() => Promise.reject(new Error(`${name} has failed.`)));
  try {
    return (await Promise.race([once(child, 'message', { signal }), ended]))[0];
  } finally {
    answered.abort();
  }
}

/** Sets up every contender, then has them take turns, so that noise from the machine affects all alike. */
export async function compete(
  setUps: readonly SetUp[],
  rounds: number,
  warmUp = WARM_UP_SECONDS,
): Promise<Result[]> {
  const drivers: ChildProcess[] = [];
  const measured: Round[][] = setUps.map(() => []);
  const cold: Round[] = [];
  const play = (i: number): Promise<Round> => {
    drivers[i].send('round');
    return answerOf(drivers[i], setUps[i].name);
  };
  try {
    for (const setUp of setUps) {
      const execArgv = [...process.execArgv, '--max-old-space-size=4096'];
      drivers.push(fork(new URL('./driver.ts', import.meta.url), [JSON.stringify(setUp)], { execArgv }));
      await answerOf(drivers[drivers.length - 1], setUp.name);
    }
    for (const i of setUps.keys()) {
      cold.push(await play(i));
      for (let { seconds } = cold[i]; seconds < warmUp; ) seconds += (await play(i)).seconds;
    }
    for (let round = 0; round < rounds; round++)
      for (const i of setUps.keys()) measured[i].push(await play(i));
  } finally {
    const living = drivers.filter((driver) => driver.connected);
    await Promise.all(living.map((driver) => Promise.all([once(driver, 'exit'), driver.disconnect()])));
  }
  return setUps.map((setUp, i) => ({
    ...setUp,
    rounds: measured[i],
    cold: cold[i],
    of: (figure) => median(measured[i].map(figure)),
  }));
}
