/** The journal's events. Each entry is one record. A source has a row while it has records, which names the newest. */

import type { JournalEntry, JournalState } from '../log/journal.js';
import { type JournalHeader, readHeader } from './format.js';
import type { SqliteConnection } from './sqlite.js';
import type { EntryWrite } from './types.js';

/** About what a record's columns and indexes take. It counts toward the limit on size. */
const RECORD_OVERHEAD = 96;
/** One step of retention ends after this much, with each record counted as `DROP_COST` at least. */
const DROP_STEP_BYTES = 32 * 1024 * 1024;
const DROP_COST = 4096;

interface RecordSummary {
  readonly number: number;
  readonly source: number;
  readonly time: number;
  readonly storedAt: number;
  readonly size: number;
}

const OLDEST_FIRST = 'SELECT number, source, time, storedAt, size FROM records ORDER BY number';
const NEWEST_RECORDS = 'sources JOIN records ON records.number = sources.newest';

export function appendRecords(sql: SqliteConnection, entries: readonly EntryWrite[]): void {
  if (entries.length === 0) return;
  let { last, size } = readHeader(sql);
  const now = Date.now();
  for (const { stream, source, from, to, time, bytes } of entries) {
    const [{ id }] = sql.all<{ id: number }>(
      'INSERT INTO sources (stream, name, newest) VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET newest = excluded.newest RETURNING id',
      JSON.stringify(stream),
      source,
      ++last,
    );
    const recordSize = bytes.length + RECORD_OVERHEAD;
    sql.run(
      'INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?)',
      last,
      id,
      from,
      to,
      time,
      now,
      recordSize,
      bytes,
    );
    size += recordSize;
  }
  sql.run('UPDATE journal SET last = ?, size = ?', last, size);
}

export function readRecords(
  sql: SqliteConnection,
  stream: string,
  source: string,
  after: number,
  since: number,
  maxBytes: number,
): JournalEntry[] {
  // Positions and times both only rise, so the first record that is late enough gives a position to start from.
  const start = sql.get<{ source: number; to: number }>(
    `SELECT source, "to" FROM records
     WHERE source = (SELECT id FROM sources WHERE stream = ? AND name = ?) AND time >= ? ORDER BY time LIMIT 1`,
    JSON.stringify(stream),
    source,
    since,
  );
  if (start === undefined) return [];
  const page: JournalEntry[] = [];
  let size = 0;
  for (const entry of sql.rows<JournalEntry>(
    'SELECT "from", "to", time, bytes FROM records WHERE source = ? AND "to" > ? ORDER BY "to"',
    start.source,
    Math.max(after, start.to - 1),
  )) {
    // A write is repeated if its thread ended before it could answer.
    if (entry.time < since || entry.to === page.at(-1)?.to) continue;
    page.push(entry);
    size += entry.bytes.length;
    if (size >= maxBytes) break;
  }
  return page;
}

export function headOf(sql: SqliteConnection, stream: string, source: string): number | undefined {
  return sql.get<{ to: number }>(
    `SELECT "to" FROM ${NEWEST_RECORDS} WHERE stream = ? AND name = ?`,
    JSON.stringify(stream),
    source,
  )?.to;
}

export function listSources(sql: SqliteConnection, stream: string, since: number, after: number): string[] {
  return sql
    .all<{ name: string }>(
      `SELECT name FROM ${NEWEST_RECORDS} WHERE stream = ? AND time >= ? AND newest > ? ORDER BY name`,
      JSON.stringify(stream),
      since,
      after,
    )
    .map(({ name }) => name);
}

export function stateOf(sql: SqliteConnection): JournalState {
  const { id, last, keptSince } = readHeader(sql);
  return { id, first: oldestRecord(sql)?.number ?? last + 1, last, keptSince };
}

export function hasRecordsToDrop(sql: SqliteConnection): boolean {
  const oldest = oldestRecord(sql);
  const header = readHeader(sql);
  return oldest !== undefined && isPastLimits(oldest, header.size, header);
}

/** One step of retention. Only the oldest records go, so any that is left proves that the later ones are there. */
export function dropRecords(sql: SqliteConnection): void {
  const header = readHeader(sql);
  let { size, keptSince } = header;
  let [through, cost] = [0, 0];
  const sources = new Set<number>();
  for (const record of sql.rows<RecordSummary>(OLDEST_FIRST)) {
    if (cost >= DROP_STEP_BYTES || !isPastLimits(record, size, header)) break;
    through = record.number;
    size -= record.size;
    cost += Math.max(record.size, DROP_COST);
    keptSince = Math.max(keptSince, record.time + 1);
    sources.add(record.source);
  }
  if (through === 0) return;
  sql.run('DELETE FROM records WHERE number <= ?', through);
  for (const id of sources) sql.run('DELETE FROM sources WHERE id = ? AND newest <= ?', id, through);
  sql.run('UPDATE journal SET size = ?, keptSince = ?', size, keptSince);
}

function oldestRecord(sql: SqliteConnection): RecordSummary | undefined {
  return sql.get(`${OLDEST_FIRST} LIMIT 1`);
}

function isPastLimits(
  oldest: RecordSummary,
  size: number,
  { retentionMs, maxBytes }: JournalHeader,
): boolean {
  return oldest.storedAt + retentionMs <= Date.now() || (maxBytes !== null && size > maxBytes);
}
