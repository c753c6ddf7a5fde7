import { DEFAULT_LIMITS, DEFAULT_TIMERS } from '../protocol/limits.js';

const KiB = 1024;
const MiB = 1024 * KiB;

/** Bounds on what the client holds in memory. `docs/client.md` lists these. */
export const CLIENT_LIMITS = {
  /** The size at which a batch is sent without waiting for the end of the tick. */
  batchBytes: 64 * KiB,
  /** Publishes sent and not yet acknowledged. */
  windowBytes: 4 * MiB,
  /** Publishes accepted and not yet acknowledged. The default of `queueBytes`. */
  queueBytes: 256 * MiB,
  /** Streams that one client publishes on. It must remember its numbering on each. */
  streams: 100_000,
  /** Levels in an event or a filter: the broker's limit, less the two that its frame takes. */
  nesting: DEFAULT_LIMITS.nesting - 2,
  /** Events that wait for an iterator. The default of `buffer`. */
  iteratorEvents: 65_536,
  /** Queries sent and not yet answered. */
  openQueries: 256,
  /** Requests that store or remove a fence, sent and not yet answered. */
  openFences: 1024,
  /** Queries that wait for their turn, and as many requests about fences. */
  waitingRequests: 100_000,
  /** Addresses learnt from brokers. */
  learntUrls: 32,
  /** Publishers and keys in each of the two generations of a group's high-water marks. */
  highWaterMarks: 250_000,
  /** Ranges of event ids in each of two generations, kept to tell a repeat from a late event. */
  idRanges: 100_000,
  /** Exits in each of two generations, that a live view names when it resumes. */
  viewExits: 256,
};

/** Milliseconds. */
export const CLIENT_TIMERS = {
  /** The default of `connectTimeout`. */
  connect: 10_000,
  /** A dial or a handshake. It doubles after each timeout, for slow networks. */
  dial: 2000,
  longestDial: 16_000,
  /** The token function. */
  token: 10_000,
  /** The first wait between attempts. It doubles. */
  backoff: 50,
  longestBackoff: 3000,
  /** A connection that lasted this long resets the backoff. */
  stable: 1000,
  /** Longer than a broker takes to answer a publish or to drain. */
  answer: DEFAULT_TIMERS.publish + 5000,
  /** The longest that a move to another broker may take to prepare. */
  move: 10_000,
  /** The least time between two moves. It doubles with each, until `settled` more has passed without one. */
  stay: 30_000,
  settled: 3_600_000,
  /** The least time between two resyncs of a live view, and the same for a view that is full. */
  resync: 1000,
  fullViewResync: 30_000,
  /** The default of `closeTimeout`. */
  close: 5000,
};
