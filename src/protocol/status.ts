import type { MemoryUse } from '../core/memory-budget.js';

/** Running totals. The first five and `replayed` count events. */
export interface Counters {
  published: number;
  delivered: number;
  /** Once for each link sent on. */
  forwarded: number;
  /** From other brokers. */
  received: number;
  /** Received, then neither delivered nor forwarded. */
  wasted: number;
  /** Fetched from a source's log or the journal. */
  replayed: number;
  /** `gap` messages sent. */
  gaps: number;
  /** Requests answered with an error. */
  refused: number;
  /** Clients closed for not reading. */
  slowClosed: number;
  /** Pans that were answered from a cached region, with no query. */
  cachedPans: number;
  /** Times that a client was asked to move to a broker with room. */
  referred: number;
}

export interface JournalStatus {
  writable: boolean;
  /** Why it is not writable. */
  reason?: string;
  /** Times that it was found to have lost its contents. */
  losses: number;
  /** A broker of another live mesh that uses the same journal. */
  sharedWith?: string;
}

/** What `/status` answers. */
export interface BrokerStatus {
  id: string;
  url: string;
  position: readonly [x: number, y: number];
  ready: boolean;
  neighbors: { id: string; url: string; position: readonly [x: number, y: number] }[];
  /** The other links that this broker keeps. */
  shortcuts: BrokerStatus['neighbors'];
  zone?: string;
  /** The brokers of the mesh that are in reach, this one included. */
  members: number;
  /** Brokers that are out of reach. While there are any, answers are partial. */
  lost: { id: string; url: string }[];
  /** Milliseconds by which the neighbour whose clock differs most is ahead of this broker, or behind if negative. */
  clockSkew: number;
  /** The share of the last few seconds for which the event loop was busy, from 0 to 1. */
  load: number;
  /** Absent without a journal. */
  journal?: JournalStatus;
  /** Of the package. */
  version: string;
  counters: Counters;
  /** The budget, and the estimated bytes that each use takes of it. */
  memory: Record<'limit' | MemoryUse, number>;
  gauges: Record<
    'connections' | 'subscriptions' | 'streams' | 'sources' | 'keys' | 'valueBytes' | 'logBytes',
    number
  >;
}
