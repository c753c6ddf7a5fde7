import type { MeshContext } from '../overlay/context.js';

/** For the layers that read or write the journal. */
export interface LogContext extends MeshContext {
  readonly journal: Journal | undefined;
}

/** One record batch, opaque to the journal. It covers the sequence numbers (from, to]. */
export interface JournalEntry {
  readonly from: number;
  readonly to: number;
  /** When the source accepted it, in milliseconds since 1970. */
  readonly time: number;
  readonly bytes: Uint8Array;
}

/** The latest value of one key, or its tombstone, opaque to the journal. */
export interface JournalValue {
  readonly stream: string;
  readonly key: string;
  readonly bytes: Uint8Array;
}

/** Durable storage that all brokers of a mesh share. Source ids match `[a-z0-9-]+`. */
export interface Journal {
  /** False while it is unreachable, refuses writes, or has too much waiting to be stored. */
  readonly writable: boolean;
  /** Why it is not writable, as a phrase for an error message. */
  readonly unwritableReason: string;
  /**
   * Resolves once stored. One source's entries are stored in order and without holes, through any
   * outage; it rejects only when the journal is closed.
   */
  append(stream: string, source: string, entry: JournalEntry): Promise<void>;
  /**
   * The first stored entries with `to > after` and `time >= since`, in order, up to about `maxBytes`
   * and at least one. None means that there are no more. Rejects while unreachable.
   */
  read(
    stream: string,
    source: string,
    after: number,
    since: number,
    maxBytes: number,
  ): Promise<JournalEntry[]>;
  /** The sources of a stream that have entries from `since` on. Rejects while unreachable. */
  sources(stream: string, since: number): Promise<string[]>;
  /** The time from which nothing has been dropped by retention. Rejects while unreachable. */
  keptSince(): Promise<number>;
  /** Resolves once stored. The last value stored for a key stays, whatever the retention of entries. */
  storeValues(values: readonly JournalValue[]): Promise<void>;
  /** Removes what is stored for these keys, if it is still these bytes. */
  forgetValues(values: readonly JournalValue[]): Promise<void>;
  /** Passes every stored value to `take`, some at a time. Rejects while unreachable. */
  loadValues(take: (values: JournalValue[]) => void): Promise<void>;
}
