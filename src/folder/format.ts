/** The layout of a journal's database, and the row that says which journal it is. */

import { randomUUID } from 'node:crypto';
import { DEFAULT_RETENTION_MS } from '../log/journal-limits.js';
import { FolderRefusal } from './faults.js';
import type { SqliteConnection } from './sqlite.js';
import type { FolderSettings } from './types.js';

/** Kept as SQLite's `user_version`. A change that an older broker would misread needs a new number. */
const FOLDER_FORMAT = 1;
/** "rcjl", kept as SQLite's `application_id`. */
const APPLICATION_ID = 0x72636a6c;

/** The only row of the table `journal`. */
export interface JournalHeader {
  readonly id: string;
  readonly mesh: string | null;
  readonly retentionMs: number;
  readonly maxBytes: number | null;
  readonly keptSince: number;
  /** The number of the newest record that was ever stored. */
  readonly last: number;
  /** The sum of the records' sizes. */
  readonly size: number;
}

const SCHEMA = `
  PRAGMA application_id = ${APPLICATION_ID};
  PRAGMA user_version = ${FOLDER_FORMAT};
  CREATE TABLE journal (
    id TEXT NOT NULL, mesh TEXT, retentionMs REAL NOT NULL, maxBytes REAL, keptSince REAL NOT NULL,
    last INTEGER NOT NULL, size INTEGER NOT NULL
  );
  CREATE TABLE sources (
    id INTEGER PRIMARY KEY, stream TEXT NOT NULL, name TEXT NOT NULL, newest INTEGER NOT NULL,
    UNIQUE (stream, name)
  );
  CREATE TABLE records (
    number INTEGER PRIMARY KEY, source INTEGER NOT NULL, "from" INTEGER NOT NULL, "to" INTEGER NOT NULL,
    time REAL NOT NULL, storedAt REAL NOT NULL, size INTEGER NOT NULL, bytes BLOB NOT NULL
  );
  CREATE INDEX records_by_position ON records (source, "to");
  CREATE INDEX records_by_time ON records (source, time);
  CREATE TABLE value_files (name TEXT NOT NULL UNIQUE, bytes BLOB NOT NULL);
  CREATE TABLE notes (number INTEGER PRIMARY KEY, sender TEXT NOT NULL, note TEXT NOT NULL);
`;

/** True if the database has no tables yet. Throws if it is anything but that or a journal of this format. */
export function isBlank(sql: SqliteConnection, path: string): boolean {
  if (sql.get('SELECT 1 FROM sqlite_schema LIMIT 1') === undefined) return true;
  if (sql.pragma('application_id') !== APPLICATION_ID)
    throw new FolderRefusal(`${path} is a database of another program`);
  const format = sql.pragma('user_version');
  if (format !== FOLDER_FORMAT) {
    throw new FolderRefusal(
      `${path} is in format ${format}, but this broker reads ${FOLDER_FORMAT}; use the version of rangecast that wrote it`,
    );
  }
  return false;
}

export function createJournal(sql: SqliteConnection): void {
  sql.exec(SCHEMA);
  // A new journal cannot tell what was published before it.
  sql.run(
    'INSERT INTO journal (id, retentionMs, keptSince, last, size) VALUES (?, ?, ?, 0, 0)',
    randomUUID(),
    DEFAULT_RETENTION_MS,
    Date.now() + 1,
  );
}

export function readHeader(sql: SqliteConnection): JournalHeader {
  return sql.all<JournalHeader>('SELECT * FROM journal')[0];
}

/** Throws if a mesh of another name has claimed the journal. */
export function checkClaim(header: JournalHeader, { folder, mesh }: FolderSettings): void {
  if (header.mesh === null || header.mesh === mesh) return;
  const ours = mesh === undefined ? 'has no name' : `is "${mesh}"`;
  throw new FolderRefusal(
    `the journal in ${folder} belongs to the mesh "${header.mesh}", and this broker's mesh ${ours}; ` +
      'give each mesh a folder or a --journal-name of its own',
  );
}

/** Claims the journal, and sets the limits that are given. With nothing to change it needs no room on the disk. */
export function applySettings(sql: SqliteConnection, settings: FolderSettings): void {
  const header = readHeader(sql);
  checkClaim(header, settings);
  const { mesh = null, retentionMs = header.retentionMs, maxBytes = header.maxBytes } = settings;
  if (mesh !== header.mesh || retentionMs !== header.retentionMs || maxBytes !== header.maxBytes)
    sql.run('UPDATE journal SET mesh = ?, retentionMs = ?, maxBytes = ?', mesh, retentionMs, maxBytes);
}

/** These files have taken the place of the journal `lostId`. Even a copy of it lacks what was stored since. */
export function recordLoss(sql: SqliteConnection, lostId: string): void {
  sql.run('UPDATE journal SET id = ? WHERE id = ?', randomUUID(), lostId);
  sql.run('UPDATE journal SET keptSince = max(keptSince, ?)', Date.now() + 1);
}
