/** The messages between a client and its broker. `docs/protocol.md` is the reference. */

import type { ErrorCode } from './errors.js';

export const PROTOCOL_VERSION = 1;
export const CBOR_SUBPROTOCOL = 'rangecast.cbor';
/** In the query of an upgrade: refuse an origin with an `error` message, which a page can read, and not with 403. */
export const EXPLAIN_PARAMETER = 'explain';

export type Format = 'json' | 'cbor';
export type Id = string | number;

/** An event: any JSON object. Integers beyond 2^53 are `bigint`. */
export type EventData = Record<string, unknown>;

/** A place in one source's numbering: the source, and the sequence number of an event. */
export type Position = readonly [source: string, seq: number];

/** A journal's id, and the number of a record in it. */
export type JournalMark = readonly [id: string, record: number];

/** How far a group of subscriptions has been served. */
export interface Cursor {
  v: 1;
  /** When the broker issued it, in milliseconds since 1970. */
  time: number;
  /** Without `era`: from a source that is not listed, nothing older than this is owed. */
  floor: number;
  /** The last sequence number dealt with, by source. A client raises these as events arrive. */
  sources: Record<string, number>;
  /** Listed sources that have stopped and owe nothing more, not even a `gap`. */
  closed: string[];
  // The rest is for brokers. A client keeps it untouched, as it does any field that it does not know.
  /** A random id that the mesh renews now and then. A broker that knows it knows every source since. */
  era?: string;
  /** Without `era`: the time of day of the broker that was replaying. One whose clock is before it is slower. */
  replayedAt?: number;
  /** Every source with a record in that journal up to this number is listed, or owes nothing. */
  journal?: JournalMark;
  /** For closed sources that did not end cleanly: their state then. One that has changed since is read again. */
  revisions?: Record<string, number>;
}

/** What a client holds of a view that it resumes. */
export interface ViewResume {
  /** The keys in view. */
  keys: string[];
  /** For each key, the version of its last change, or 0 if that is not known. */
  versions: number[];
  /** Keys that have lately left, each with the version of its `exit`. An older value does not bring one back. */
  exits?: [key: string, version: number][];
  /** The group's cursor, with its first view. It is in here so that a broker that cannot resume views ignores it. */
  cursor?: Cursor;
}

/** The i-th of n disjoint shares of a stream, from 0. */
export type Share = readonly [i: number, n: number];

export type FenceChange = 'enter' | 'exit' | 'dwell' | 'idle' | 'cross';

/** A named filter on a stream's keys, whose changes are published on the stream `to`. */
export interface FenceDefinition {
  name: string;
  filter?: unknown;
  to: string;
  /** The default is `enter` and `exit`, with `dwell` and `idle` if their times are given. */
  detect?: readonly FenceChange[];
  /** Seconds. */
  dwell?: number;
  idle?: number;
  margin?: number | Record<string, number>;
  /** A filter. An update inside it changes nothing for this fence. */
  ignore?: unknown;
  /** Copied into each event. */
  meta?: unknown;
  /** Attributes of the value that are copied to the top level of each event. */
  lift?: readonly string[];
}

/** A fence as it is listed. One that was stored under a confining token has a `scope`, and names within a scope are its own. */
export interface ListedFence extends FenceDefinition {
  stream: string;
  scope?: string;
  /** Only for a token without confinement: the filters of the token that it was stored under. */
  confine?: readonly unknown[];
}

/** What a fence publishes. */
export interface FenceEvent<T = EventData> {
  fence: string;
  change: FenceChange;
  /** Absent for `dwell` and `idle`. */
  reason?: ExitReason;
  key: string;
  /** The value's own, if it was published with `order` and caused the change. Otherwise the broker's, in ISO 8601. */
  time: string | number;
  event: T;
  meta: unknown;
}

/** Stores a fence, or replaces it. A token without confinement may send back a listed fence as it is. */
export interface FenceMessage extends ListedFence {
  op: 'fence';
  id: Id;
}

export interface UnfenceMessage extends Pick<ListedFence, 'stream' | 'name' | 'scope'> {
  op: 'unfence';
  id: Id;
}

/** Answered by a `result` whose events are a page of `ListedFence`. */
export interface FencesMessage extends Pick<QueryOptions, 'limit' | 'after'> {
  op: 'fences';
  id: Id;
  stream: string;
}

/** One row for each occupied cell, in place of the values. */
export interface Aggregate {
  /** The width of a cell in each attribute. With 0, each exact value has its own. */
  by: Record<string, number>;
  mean?: readonly string[];
  min?: readonly string[];
  max?: readonly string[];
  /** Only so many of the fullest cells. */
  top?: number;
}

/** A cell is named by `floor(value / width) * width`, or by the exact value. */
export interface AggregateRow {
  cell: Record<string, string | number | boolean>;
  count: number;
  mean?: Record<string, number | null>;
  min?: Record<string, number | null>;
  max?: Record<string, number | null>;
}

/** The request is legal, but probably not what was meant. */
export interface Warning {
  code: string;
  message: string;
}

export interface QueryOptions {
  /** Return only these attributes. */
  fields?: readonly string[];
  aggregate?: Aggregate;
  /** The most events to return. Range results come in key order. */
  limit?: number;
  /** The `next` of the previous page. */
  after?: string;
  /** Only the value of this key, if it is inside the filter. */
  get?: string | number;
  /** For a range: also return each value's key, and how long it has left. */
  keys?: boolean;
  /** Return only how many values match. */
  count?: boolean;
  /** With `sphere`, `to` names longitude then latitude, and distances are metres. */
  nearest?: { to: Record<string, number>; k: number; metric?: 'euclidean' | 'sphere' };
  skyline?: Record<string, 'min' | 'max'>;
}

export interface QueryMessage extends QueryOptions {
  op: 'query';
  id: Id;
  stream: string;
  filter?: unknown;
}

/** Asks for some of the stream's latest events, whatever they hold. Answered by `result`. */
export interface SampleMessage {
  op: 'sample';
  id: Id;
  stream: string;
}

/** A stream that has current values, fences or recent events. */
export interface ListedStream {
  name: string;
  /** Absent where the token is confined, since it would count what the token may not see. */
  values?: number;
  fences: number;
}

/** Answered by a `result` whose events are the `ListedStream` that the token may read. */
export interface StreamsMessage {
  op: 'streams';
  id: Id;
}

export interface PeerAddresses {
  /** Other brokers to fail over to. */
  urls: string[];
  /** Those of them that have little room, if any. Try them last. */
  busy?: string[];
}

/** The broker is overloaded, and asks the client to move to one with room. It goes on serving one that stays. */
export interface ReferMessage {
  op: 'refer';
  url: string;
  /** The `broker` that the `welcome` there should name. */
  broker: string;
}

export interface WelcomeMessage extends PeerAddresses {
  op: 'welcome';
  id?: Id;
  version: number;
  broker: string;
  /** The broker sends something at least this often, in milliseconds. */
  beat: number;
  limits: { frameBytes: number; eventBytes: number };
  /** When the token expires, in milliseconds since 1970. */
  expires?: number;
}

export interface OkMessage {
  op: 'ok';
  id: Id;
  /** For an unkeyed `pub` after `hello`: where its last event went. */
  position?: Position;
  /** For `auth`. */
  expires?: number;
  /** For a `sub` with `resume`. Without it the broker has sent a snapshot, and changes may have been missed. */
  resumed?: boolean;
  /** For a `del` with a filter: how many values matched. */
  count?: number;
  warnings?: Warning[];
}

export type Change = 'enter' | 'move' | 'exit';

/** `filter`: the view's filter has changed. `moved`: the value has, or a fault has hidden the cause. */
export type ExitReason = 'moved' | 'deleted' | 'expired' | 'filter';

export interface EventsMessage {
  op: 'events';
  stream: string;
  events: EventData[];
  subs: Id[][];
  /** For tracking subscriptions. An `exit` carries the value that left, or else the last one. */
  changes?: Change[];
  /** Present if any change is an `exit`. It is `null` for the others. */
  reasons?: (ExitReason | null)[];
  /** Each event's key, as text: for tracking subscriptions, and after `hello` for keyed events with `fields`. */
  keys?: string[];
  /** For resumable views: the version of each value. */
  versions?: number[];
  // The rest come after `hello`, for subscriptions that do not track. Resumable views get `group`,
  // and for changes that events caused, `source`, `base` and `at`.
  /** Absent for the default group. */
  group?: string;
  source?: string;
  /** Event `i` has the sequence number `base + at[i]` in `source`. */
  base?: number;
  at?: number[];
  /** Event `i` has the id `publisher:number`, where the number is `numbers[i]` or `first + at[i]`. */
  publisher?: string;
  first?: number;
  numbers?: number[];
  /** For unkeyed events: the publisher's numbers from this one up to `first` came before them, matching or not. */
  takenFrom?: number;
  /** For keyed events: the attribute that holds the key. They are in order per key only. */
  key?: string;
}

export type GapReason = 'source_lost' | 'source_unreachable' | 'log_expired' | 'cursor_expired' | 'view_full';

export interface GapMessage {
  op: 'gap';
  stream: string;
  subs: Id[];
  reason: GapReason;
}

/** Replaces the group's cursor. One comes before the `ok` of each `sub`, others now and then. */
export interface CursorMessage {
  op: 'cursor';
  stream: string;
  /** Absent for the default group. */
  group?: string;
  cursor: Cursor;
}

/** These subscriptions have had all that was published up to their `until`, and are over. */
export interface EndMessage {
  op: 'end';
  stream: string;
  subs: Id[];
  /** After `hello`. The group's last cursor comes just before. */
  group?: string;
}

export interface ResultMessage {
  op: 'result';
  id: Id;
  events: EventData[];
  partial: boolean;
  /** For `count`; for `sample`, how many events the stream's live sources have accepted. */
  count?: number;
  /** Present when more values match: pass it as `after`. */
  next?: string;
  /** With `keys`: each value's key as text, and the whole seconds until it expires, or `null`. */
  keys?: string[];
  ttls?: (number | null)[];
  /** For `nearest`. */
  distances?: number[];
  warnings?: Warning[];
}

export interface ErrorMessage {
  op: 'error';
  id?: Id;
  code: ErrorCode;
  message: string;
}

export type BrokerMessage =
  | WelcomeMessage
  | OkMessage
  | EventsMessage
  | GapMessage
  | CursorMessage
  | EndMessage
  | ResultMessage
  | ErrorMessage
  | ReferMessage
  | ({ op: 'peers' } & PeerAddresses)
  | { op: 'beat' }
  /** The broker is leaving. It has answered every publish that it took, and closes next. */
  | { op: 'drain' };
