import type { MeshContext } from '../overlay/context.js';

/** For the layers that read or write the journal. */
export interface LogContext extends MeshContext {
  readonly journal: Journal | undefined;
}

/** One record batch, opaque to the journal. It covers the sequence numbers (from, to]. */
export interface JournalEntry {
  readonly from: number;
  readonly to: number;
  /** When the source accepted it, in milliseconds since 1970. It never falls within a source. */
  readonly time: number;
  readonly bytes: Uint8Array;
}

/** The latest value of one key, or its tombstone. Its bytes are opaque to the journal. */
export interface JournalValue {
  readonly stream: string;
  readonly key: string;
  readonly bytes: Uint8Array;
}

/** Reads the version from a value's bytes. */
export type VersionOf = (bytes: Uint8Array) => number;

/** The journal numbers its records of entries, over all streams, in the order stored. Retention drops the oldest. */
export interface JournalState {
  /** Changes when the entries or the values have been lost, as when the store is emptied. */
  readonly id: string;
  /** Records before this number have been dropped. It is `last + 1` if none is left. */
  readonly first: number;
  /** The number of the newest record that was ever stored, or 0. */
  readonly last: number;
  /** The journal existed by this time, and has lost no entry from then on. It follows from what is stored, not from settings. */
  readonly keptSince: number;
}

/** Durable storage that all brokers of a mesh share. Source ids match `[a-z0-9-]+`. Reads reject while it is unreachable. */
export interface Journal {
  /** False while it is unreachable, refuses writes, or has too much waiting to be stored. */
  readonly writable: boolean;
  /** Why it is not writable, as a phrase for an error message. */
  readonly unwritableReason: string;
  /** The state as of some moment during the call. */
  inspect(): Promise<JournalState>;
  /**
   * Resolves once stored. One source's entries are stored in order and without holes, through any
   * outage; it rejects only when the journal is closed. An entry may be empty, with `from` equal to `to`.
   */
  append(stream: string, source: string, entry: JournalEntry): Promise<void>;
  /**
   * The first stored entries with `to > after` and `time >= since`, in order, up to about `maxBytes`
   * and at least one. None means that there are no more.
   */
  read(
    stream: string,
    source: string,
    after: number,
    since: number,
    maxBytes: number,
  ): Promise<JournalEntry[]>;
  /** The sequence number up to which the source's newest record has whole entries. Nothing if it has no record. */
  head(stream: string, source: string): Promise<number | undefined>;
  /** The sources of a stream that have entries from the time `since` on, in a record numbered above `after`. */
  sources(stream: string, since: number, after: number): Promise<string[]>;
  /**
   * Resolves once each value, or one of a higher version, is stored. A value never replaces one of a higher
   * version, however late it arrives. It stays whatever the retention of entries.
   */
  storeValues(values: readonly JournalValue[], versionOf: VersionOf): Promise<void>;
  /** Removes what is stored for these keys, unless it has a higher version. */
  forgetValues(values: readonly JournalValue[], versionOf: VersionOf): Promise<void>;
  /** Passes every stored value to `take`, some at a time. */
  loadValues(take: (values: JournalValue[]) => void): Promise<void>;
  /** Sends a short note to the other brokers that have this journal open now. It is not stored, and may be lost. */
  announce(note: string): void;
  onAnnounce(listener: (note: string) => void): void;
}
