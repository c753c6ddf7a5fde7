import type { MemoryUse } from '../core/memory-budget.js';

/** Running totals. Those up to `replayed` count events. */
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
  /** Milliseconds that it took to answer the last inspection, or has taken so far if that is more. */
  delay: number;
  /** The records of events that it holds. Absent, like `keptSince`, until it has answered once. */
  records?: number;
  /** It has every event from this time on, in milliseconds since 1970. */
  keptSince?: number;
}

/** A client lags from so many milliseconds on. */
export const LAGGING = 1000;
/** The most clients that a report lists. */
export const LISTED_CLIENTS = 20;

export interface ClientStatus {
  /** The id of the broker that it is connected to. */
  broker: string;
  /** The other end of its socket, which may be a proxy. */
  address?: string;
  /** Its token's `sub`. */
  holder?: string;
  /** The name that it gave in `hello`. */
  publisher?: string;
  /** When it connected, in milliseconds since 1970. */
  since: number;
  subscriptions: number;
  /** The first few that it subscribes to. */
  streams: string[];
  /** Milliseconds from when the broker has output for it until it has read that. */
  lag: number;
  /** Output that waits in the broker. */
  pendingBytes: number;
  /** It is being served from a cursor or a time in the past. */
  replaying: boolean;
}

export interface ClientReport {
  count: number;
  /** Those with a lag of `LAGGING` or more. */
  lagging: number;
  /** At most `LISTED_CLIENTS`, the furthest behind first. */
  worst: ClientStatus[];
}

export function worstFirst<Client extends Pick<ClientStatus, 'lag' | 'pendingBytes' | 'since'>>(
  a: Client,
  b: Client,
): number {
  return b.lag - a.lag || b.pendingBytes - a.pendingBytes || a.since - b.since;
}

/** One report for several brokers. */
export function mergeClientReports(reports: readonly ClientReport[]): ClientReport {
  return {
    count: reports.reduce((sum, { count }) => sum + count, 0),
    lagging: reports.reduce((sum, { lagging }) => sum + lagging, 0),
    worst: reports
      .flatMap(({ worst }) => worst)
      .sort(worstFirst)
      .slice(0, LISTED_CLIENTS),
  };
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
  clients: ClientReport;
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
