import type { OpenSocket } from '../../../src/client/connection/socket.js';
import type { Clock, Random } from '../../../src/core/clock.js';
import type { ClientRecord, History, Query, Write } from '../oracle/history.js';
import type { Action, Box } from './schedule.js';

export type WatchAction = Action & { do: 'subscribe' | 'track' };

/** One client of any kind. It writes what it sees into the history. */
export interface Driver {
  /** Names the publisher within which its next write is in order. */
  readonly publisher: string;
  /** Sends plain events, or one keyed event or deletion. */
  write(writes: readonly Write[], events: readonly object[]): void;
  /** @param since A true time in the past, from the start of the run and as a time of day. */
  watch(action: WatchAction, since?: { at: number; wall: number }): void;
  refilter(id: number, box: Box): void;
  query(query: Query): void;
}

export interface DriverContext {
  readonly history: History;
  readonly record: ClientRecord;
  readonly url: string;
  readonly clock: Clock;
  readonly random: Random;
  readonly open: OpenSocket;
  token(): string;
}

export const filterOf = (box: Box | undefined) => box && { x: box.slice(0, 2), y: box.slice(2) };

/** @param failed The error's code, if there was one. */
export function answer(writes: readonly Write[], at: number, failed?: string): void {
  for (const write of writes) Object.assign(write, { answeredAt: at }, failed ? { failed } : { ackedAt: at });
}
