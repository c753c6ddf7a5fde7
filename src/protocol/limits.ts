const KiB = 1024;
const MiB = 1024 * KiB;

/** What a broker accepts and holds. Each is a setting. */
export const DEFAULT_LIMITS = {
  /** All that the broker holds. A server's default follows its heap and its container. */
  memoryBytes: 4096 * MiB,
  /** One WebSocket frame or HTTP body from a client. */
  frameBytes: 16 * MiB,
  /** One event, as JSON. */
  eventBytes: 1 * MiB,
  /** Levels of arrays and objects in a message. */
  nesting: 64,
  /** A stream name, a key, or an id chosen by a client, in characters. */
  nameLength: 512,
  subscriptionsPerConnection: 1_000_000,
  subscriptions: 4_000_000,
  /** Sets of subscriptions with a cursor of their own on one connection: at least one for each stream. */
  groups: 20_000,
  /** Streams in use on one broker. */
  streams: 10_000,
  connections: 50_000,
  /** Events per second from one connection, with a burst of one second's worth. */
  publishRate: 10_000_000,
  /** Bytes waiting to be sent to one client before it is closed as slow. */
  pendingBytes: 64 * MiB,
  /** Bytes waiting on a link before it slows publishers. At eight times this, events skip the link. */
  linkBytes: 4 * MiB,
  /** The replay logs of all of a broker's sources together. */
  logBytes: 256 * MiB,
  /** Current values on one broker, replicas included. */
  valueBytes: 2048 * MiB,
  /** Values that are out of date may take this much in the journal, or twice what a broker's current ones do. */
  checkpointBytes: 64 * MiB,
  /** Events in one query result. */
  queryResults: 100_000,
  /** Keys in view of one tracking subscription. */
  trackedKeys: 250_000,
  /** Keys in view of all of a broker's tracking subscriptions together. */
  allTrackedKeys: 5_000_000,
  /** The regions that a broker keeps for views that pan. */
  cacheBytes: 256 * MiB,
  /** About so many links that a broker keeps beside its Delaunay links. It may be 0. */
  shortcuts: 16,
  /** The load, in percent, above which a broker refers clients to others. With 0 it refers none and takes none. */
  referAbove: 85,
  /** Stored fences in the mesh. Every broker holds them all. */
  fences: 1_000_000,
  /** Deliveries that are worked out in one step, between which other work has its turn. */
  stepDeliveries: 100_000,
  /** Queries that one connection may have open. */
  openQueries: 1024,
  /** The most boxes in a summary. Past 2,048, a summary has more only while traffic pays for them. */
  summaryBoxes: 16_384,
};

export type Limits = typeof DEFAULT_LIMITS;

/** Milliseconds. Each is a setting. The overlay's own timers are in `overlay/timers.ts`. */
export const DEFAULT_TIMERS = {
  /** The period of the repair loop above the overlay. */
  repair: 250,
  /** How long work goes on before other work has its turn. */
  turn: 10,
  /** The longest that work waits for memory that slow readers hold, before the slowest are closed. */
  memoryWait: 1000,
  /** A source shows this often that it lives, and how far it has got. */
  heartbeat: 1000,
  /** After this much silence on a tree, brokers ask the source directly. */
  silence: 3000,
  /** The longest that a new source holds its first events while its tree forms. */
  treeFormation: 1000,
  /** The longest that `sub` waits for a source. Replay covers one that answers later. */
  activation: 3000,
  /** The longest outage that replay covers. Logs keep events for twice this. */
  replayWindow: 60_000,
  /** How long a source is remembered after it has stopped. */
  sourceMemory: 3_600_000,
  /** The longest that a key's events wait for those of its previous owner. */
  keyOrder: 5000,
  /** The longest that a busy link slows publishers. */
  busyLink: 2000,
  /** One broker's wait for another's answer. */
  request: 2000,
  /** The longest that a request waits for the broker, a key's owner or the journal before it fails. */
  publish: 15_000,
  /** The longest that a query waits for the rest of the mesh. */
  query: 10_000,
  /** How long a deleted key is remembered, so that a healed split does not bring it back. */
  tombstone: 3_600_000,
  /** How often an owner looks in the journal for late writes of its keys, and for files to take over or delete. */
  checkpoint: 60_000,
  /** A connection must finish its handshake and present its credentials within this. */
  handshake: 10_000,
  /** A client that said `hello` hears from its broker at least this often. */
  clientBeat: 2000,
  /** How long a broker is overloaded before it refers clients, and the time between its rounds of referrals. */
  overload: 5000,
  /** The longest that a broker takes to drain. */
  drain: 10_000,
};

export type Timers = typeof DEFAULT_TIMERS;
