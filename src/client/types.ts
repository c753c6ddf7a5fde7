/** The client's public types. `docs/client.md` is the reference. */

import type { FilterInput } from '../filter/parse.js';
import type {
  Aggregate,
  Change,
  EventData,
  ExitReason,
  Format,
  GapReason,
  ListedFence,
  ListedStream,
  Share,
  Warning,
} from '../protocol/messages.js';

export type ClientState = 'connecting' | 'connected' | 'reconnecting' | 'closed';

export interface StateDetail {
  /** The broker that the client has reached, or has lost. */
  url: string;
  /** Why the connection ended. With `connected`, it is `referred` after a move off an overloaded broker. */
  cause?: string;
}

/** Subscriptions on a stream may have missed events. */
export interface Gap {
  stream: string;
  reason: GapReason;
}

export interface ClientOptions {
  /** The encoding on the wire. The default is `json`. */
  format?: Format;
  /** A function is called for each connection, and again before its token expires. */
  token?: string | (() => string | Promise<string>);
  /** Node only: a certificate authority to trust, and a client certificate, as PEM. */
  tls?: { ca?: string | Uint8Array; cert?: string | Uint8Array; key?: string | Uint8Array };
  /** Whether to fail over to brokers that the mesh names, beside those given. The default is true. */
  discover?: boolean;
  /** Whether to move when an overloaded broker names one with room. The default is true. It needs `discover`. */
  movable?: boolean;
  /** The longest that the first connection may take, in milliseconds. The default is 10 s. */
  connectTimeout?: number;
  /** Wait for the first connection for as long as it takes, as for later ones. */
  keepTrying?: boolean;
  /** The longest that `close` waits for acknowledgements, in milliseconds. The default is 5 s. */
  closeTimeout?: number;
  /** Unacknowledged bytes past which `publish` is refused. The default is 256 MiB. */
  queueBytes?: number;
  /** Starts the ids of this client's events: up to 48 letters, digits, hyphens or underscores. */
  publisherPrefix?: string;
  /** Node only: offer `permessage-deflate`, which a broker with `compress` then uses. Browsers always do. */
  compress?: boolean;
  /** Each different warning of a request that is probably not what was meant, once. The default is `console.warn`. */
  onWarning?(warning: Warning): void;
  onState?(state: ClientState, detail: StateDetail): void;
  /** Gaps of subscriptions that have no `onGap` of their own. The default is `console.warn`. */
  onGap?(gap: Gap): void;
  /** Failed publishes, ended subscriptions and exceptions in callbacks. The default is `console.warn`. */
  onError?(error: Error): void;
}

export interface PublishOptions {
  /** Reach only brokers within this distance of the one that takes the event. */
  radius?: number;
  /** The attribute that holds each event's key. The event becomes that key's current value. */
  key?: string;
  /** Seconds after which the current value expires. */
  ttl?: number;
  /** With `key`: an event whose time in this attribute is older than the current value's does not replace it. */
  order?: string;
  /** With `key`: each event is a JSON merge patch on the current value. */
  merge?: boolean;
}

/** Both properties are worked out when read, and stay valid after the handler has returned. */
export interface EventInfo {
  /** `publisher:number`. Within a stream it names the event, also when that is sent again. */
  readonly id: string;
  /** Resumes just after this event. */
  readonly cursor: string;
}

export interface Entry<T = EventData> extends EventInfo {
  readonly event: T;
}

/** Subscriptions that match the same event get the same object: do not change it. */
export type EventHandler<T = EventData> = (event: T, info: EventInfo) => void;

export interface SubscribeOptions {
  /** Resume after a cursor from an earlier subscription to this stream. */
  cursor?: string;
  /** Or start in the past: a Date, milliseconds since 1970, or ISO 8601. */
  since?: Date | number | string;
  /** With `cursor` or `since`: get what was published up to this time, and then end. */
  until?: Date | number | string;
  /** `[i, n]`: get only the i-th of n disjoint shares, from 0. A key's events are all in one. */
  share?: Share;
  /** Get only these attributes of each event. The filter still sees all. */
  fields?: readonly string[];
  /** Without a handler: how many events may wait before the rest is left with the broker. */
  buffer?: number;
  onGap?(gap: Gap): void;
}

/** What subscriptions and live views have in common. */
export interface Filtered {
  readonly stream: string;
  readonly closed: boolean;
  /**
   * Replaces the filter with no hole and no repeat, and resolves once that holds mesh-wide. Of several
   * calls that wait for an earlier one, only the last is sent, and they share its outcome.
   */
  update(filter?: FilterInput): Promise<void>;
  /** Delivery stops at once. Resolves when the broker has let go too. */
  close(): Promise<void>;
}

/** It can be iterated if it has no handler. Leaving the loop closes it. */
export interface Subscription<T = EventData> extends Filtered, AsyncIterable<T> {
  /** Resumes after the last event that the application has been handed. Opaque, and safe in a URL. */
  readonly cursor: string;
  /** Resolves when it has reached its `until`, or has been closed. Rejects if a failure ends it. */
  readonly finished: Promise<void>;
  /** The events with their ids and cursors. */
  entries(): AsyncIterableIterator<Entry<T>>;
}

export interface TrackOptions<T = EventData> {
  /** How far beyond the filter a key must go before it exits: for all attributes, or for each. */
  margin?: number | Record<string, number>;
  /** At most one change for each key in so many milliseconds, and fewer while the client is behind. */
  conflate?: number;
  /** Get only these attributes of each value. The filter still sees all. */
  fields?: readonly string[];
  /** Track one row for each occupied cell, in place of the values. */
  aggregate?: Aggregate;
  /** For each key: `enter`, any number of `move`, `exit`, and so on. The view has already changed. An exit has a reason. */
  onChange?(change: Change, event: T, key: string, reason?: ExitReason): void;
  /** Changes may have been missed, and the view may be out of date for a moment. It catches up by itself. */
  onGap?(gap: Gap): void;
}

/** The current values inside a filter, by key. It iterates as a Map does. */
export interface LiveView<T = EventData> extends Filtered, Iterable<[key: string, event: T]> {
  readonly size: number;
  /** With `aggregate`, a view of cells also takes others, as for another zoom. */
  update(filter?: FilterInput, changes?: { aggregate?: Aggregate }): Promise<void>;
  get(key: string | number | bigint): T | undefined;
  has(key: string | number | bigint): boolean;
  keys(): IterableIterator<string>;
  values(): IterableIterator<T>;
  /** Calls a listener after each batch of changes, until the returned function is called. Needs no `this`. */
  readonly subscribe: (listener: () => void) => () => void;
  /** The values, as the same array until something changes. Needs no `this`. */
  readonly snapshot: () => readonly T[];
}

export interface FenceList {
  fences: ListedFence[];
  /** Some broker's share is missing. */
  partial: boolean;
}

export interface SampleResult<T = EventData> {
  events: T[];
  /** How many events the stream's live sources have accepted. */
  count: number;
  /** Some broker's share is missing. */
  partial: boolean;
}

export interface StreamList {
  streams: ListedStream[];
  /** Some broker's share is missing. */
  partial: boolean;
}

export interface QueryResult<T = EventData> {
  events: T[];
  /** Some broker's share is missing. */
  partial: boolean;
  /** With the option `count`. */
  count?: number;
  /** Present when more values match: pass it as `after`. */
  next?: string;
  /** With the option `keys`: each value's key, and the whole seconds until it expires. */
  keys?: string[];
  ttls?: (number | null)[];
  /** With the option `nearest`: the distance of each event. */
  distances?: number[];
  warnings?: Warning[];
}
