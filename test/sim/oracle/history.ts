/**
 * What was done in a run and what clients saw, for the oracles to judge. Nothing in this folder imports the
 * product. Times are true milliseconds from the start, and `Infinity` stands for "not yet".
 */

import type { Box, ClientKind } from '../schedule/schedule.js';

export interface Span {
  from: number;
  to: number;
}

export interface Failure {
  /** Shrinking keeps this the same. */
  kind: string;
  detail: string;
}

export interface Point {
  x: number;
  y: number;
}

/** An event as it is published. `n` is its place in `History.writes`. */
export interface Payload extends Point {
  n: number;
  key?: string;
}

/** One broker process, from its start until it has exited. */
export interface Life extends Span {
  /** Its host's name. */
  name: string;
  journalled: boolean;
  /** It started with no address to join, while others ran or could not reach it. Neither side knew of the other. */
  stray: boolean;
  end?: 'crash' | 'vanish' | 'drain';
  /** When it began to drain, or else `to`. */
  stoppingAt: number;
  /** When the others could first know that it is dead: for one that vanished, not until they are shown or told. */
  provedDeadAt: number;
  /** The streams on which it began a source. */
  streams: Set<string>;
  /** The keys of which no other broker held so new a version when it exited. */
  lastCopies: Set<string>;
}

/** A partition, a one-way block or a pause. */
export interface Cut extends Span {
  /** Whether it may keep these two hosts apart. */
  parts(a: string, b: string): boolean;
}

/** A broker put an event into one of its sources. */
export interface Append {
  life: Life;
  source: string;
  seq: number;
  at: number;
  key?: string;
  version?: number;
  /** Absent for a deletion or an expiry. */
  write?: Write;
}

/** An event, keyed or not, or a deletion. */
export interface Write {
  n: number;
  /** Order is promised among the writes of one publisher. */
  publisher: string;
  stream: string;
  key?: string;
  /** Absent for a deletion. */
  point?: Point;
  ttlMs?: number;
  sentAt: number;
  ackedAt: number;
  /** The error's code, or `unknown` if the connection ended first. It may have been applied all the same. */
  failed?: string;
  answeredAt: number;
  client: ClientRecord;
  appends: Append[];
}

export interface ClientRecord {
  name: string;
  kind: ClientKind;
  confined?: Box;
  /** From the first answer on each connection until it closed. */
  visits: (Span & { life: Life })[];
  /** When its process was stopped. */
  stalls: Span[];
  /** When a broker closed it for not keeping up. */
  closedAsSlow: number[];
}

/** A subscription or a view. */
export interface Watch {
  name: string;
  client: ClientRecord;
  stream: string;
  filters: { box: Box; askedAt: number; answeredAt: number }[];
  gaps: { reason: string; at: number }[];
  /** When it ended with its connection. */
  endedAt: number;
}

export interface Subscription extends Watch {
  /** The time in the past from which it asked to start. */
  since?: number;
  received: { n: number; at: number }[];
}

export interface ViewChange {
  change: string;
  key: string;
  /** Absent for an exit that carries no value. */
  n?: number;
  at: number;
}

export interface View extends Watch {
  margin: number;
  changes: ViewChange[];
}

/** What one connection of the library was sent for a view, before the library mended it. */
export interface WireView extends Pick<Watch, 'name' | 'client' | 'gaps'> {
  /** The keys that the client said it held. */
  resumed: string[];
  changes: ViewChange[];
}

/** Stored fences on the keyed stream, and a subscription to their events. */
export interface FenceWatch extends Watch {
  fences: { name: string; box: Box; margin: number }[];
  /** When the last of them was answered. */
  activeAt: number;
  heard: { fence: string; change: string; reason: string; key: string; n: number; at: number }[];
}

export interface Query {
  client: ClientRecord;
  box?: Box;
  askedAt: number;
  answeredAt: number;
  /** Absent if it failed. */
  result?: { events: Payload[]; partial: boolean };
}

export class History {
  readonly lives: Life[] = [];
  readonly cuts: Cut[] = [];
  /** Dropped connections, corrupted state and bursts. Each may delay events, and excuses nothing else. */
  readonly upsets: Span[] = [];
  /** When a broker was made to believe in neighbours that never existed. */
  readonly inventions: number[] = [];
  readonly journalTroubles: Span[] = [];
  /** `dropped` has the highest sequence number that each source lost. */
  readonly journalLosses: { at: number; wiped: boolean; dropped: Map<string, number> }[] = [];
  /** Each error that a broker's time of day has had, from when on. */
  readonly skews: { at: number; skew: number }[] = [];
  readonly appends: Append[] = [];
  /** When a keyed write or deletion came in, and when it came in again from another connection. */
  readonly secondCopies: (Span & { key: string; deletion: boolean })[] = [];
  /** By publisher and number, when and with which stamp each of those first came in. */
  readonly firstCopies = new Map<string, { at: number; stamp: number }>();
  readonly writes: Write[] = [];
  readonly subscriptions: Subscription[] = [];
  readonly views: View[] = [];
  readonly wireViews: WireView[] = [];
  readonly fenceWatches: FenceWatch[] = [];
  readonly queries: Query[] = [];
  /** Those that were plain to see as they happened. */
  readonly failures: Failure[] = [];

  constructor(readonly now: () => number) {}
}

export const inside = ([left, right, bottom, top]: Box, { x, y }: Point, margin = 0) =>
  x >= left - margin && x <= right + margin && y >= bottom - margin && y <= top + margin;

/** Whether the client's token lets it see or write this. */
export const allowed = ({ confined }: ClientRecord, point: Point) => !confined || inside(confined, point);

/** Whether an owner applied a write and had died by this time, with the write not yet acknowledged. That may undo it. */
export const mayBeUndone = ({ appends, ackedAt }: Write, by: number) =>
  appends.some(({ life }) => life.to <= by && life.to < ackedAt);

/** The filters that may have been in force at some time in the span. */
export const inForce = ({ filters }: Watch, from: number, to: number) =>
  filters
    .filter(({ askedAt }, i) => askedAt <= to && (filters[i + 1]?.answeredAt ?? Infinity) >= from)
    .map(({ box }) => box);

export const seconds = (ms: number) => `${(ms / 1000).toFixed(3)} s`;

export function describeWrite({ n, key, point, client, sentAt, ackedAt, appends }: Write): string {
  const what = key === undefined ? 'event' : `${point ? 'put' : 'deletion'} of ${key}`;
  const taken = appends.map(({ life, at }) => `, taken by ${life.name} at ${seconds(at)}`).join('');
  const acked = ackedAt < Infinity ? `acknowledged at ${seconds(ackedAt)}` : 'not acknowledged';
  return `#${n} (${what} by ${client.name} at ${seconds(sentAt)}${taken}, ${acked})`;
}
