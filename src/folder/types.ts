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

export interface FileWrite {
  readonly kind: 'file';
  readonly name: string;
  readonly bytes: Uint8Array;
}

export type FolderWrite = EntryWrite | FileWrite;

export interface FolderCall {
  readonly method: string;
  readonly args: unknown[];
}

/** `reason` is a phrase. `refused` means that waiting will not help. */
export type FolderReply = { result: unknown } | { reason: string; refused: boolean };
