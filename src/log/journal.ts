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

/** Bytes under a name that matches `[a-z0-9_-]+`. Both are opaque to the journal, and neither ever changes. */
export interface JournalFile {
  readonly name: string;
  /** How many pieces the journal keeps it in. */
  readonly parts: number;
}

/** Current values as commit 06d38f0 stored them: one by one. */
export interface SingleValues {
  /** Passes the bytes of each to `take`, some at a time. */
  load(take: (values: Uint8Array[]) => Promise<void>): Promise<void>;
  delete(): Promise<void>;
}

export interface FileListing {
  readonly files: JournalFile[];
  /** Absent if there are none. */
  readonly singleValues?: SingleValues;
}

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
  /** The most bytes that files may take together, as far as is known. */
  readonly fileCapacity: number;
  /** Resolves once stored, through any outage; it rejects only when the journal is closed. Retention takes no file. */
  putFile(name: string, bytes: Uint8Array): Promise<void>;
  /** The files that are whole, at some moment during the call. */
  listFiles(): Promise<FileListing>;
  /** Nothing if it has been deleted since it was listed. */
  readFile(file: JournalFile): Promise<Uint8Array | undefined>;
  /** It is tried once, and works while the journal is full. */
  deleteFiles(files: readonly JournalFile[]): Promise<void>;
  /** Sends a short note to the other brokers that have this journal open now. It is not stored, and may be lost. */
  announce(note: string): void;
  onAnnounce(listener: (note: string) => void): void;
}
