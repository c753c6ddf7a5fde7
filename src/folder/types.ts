/** What passes between a broker's thread and the thread that holds the database. All of it can be cloned. */

import type { JournalEntry } from '../log/journal.js';

/** A limit that is left out stays as the journal has it. */
export interface FolderSettings {
  /** An absolute path. */
  readonly folder: string;
  /** Tells the journals of several meshes apart in one folder. */
  readonly name: string;
  /** The first mesh that has a name claims the journal, and no other may use it. */
  readonly mesh?: string;
  readonly retentionMs?: number;
  readonly maxBytes?: number;
}

export interface EntryWrite extends JournalEntry {
  readonly kind: 'append';
  readonly stream: string;
  readonly source: string;
}

/** Values by column, since a few arrays are cloned much faster than many small objects. */
export interface ValueColumns {
  /** A stream and a key, as a JSON array. */
  readonly names: string[];
  /** Where each value ends in `bytes`. */
  readonly ends: number[];
  readonly bytes: Uint8Array;
}

export interface ValueWrite extends ValueColumns {
  readonly kind: 'store' | 'forget';
  readonly versions: number[];
}

export type FolderWrite = EntryWrite | ValueWrite;

export interface ValuePage extends ValueColumns {
  /** The next page starts after this row. */
  readonly lastRow: number;
}

export interface FolderCall {
  readonly method: string;
  readonly args: unknown[];
}

/** `reason` is a phrase. `refused` means that waiting will not help. */
export type FolderReply = { result: unknown } | { reason: string; refused: boolean };
