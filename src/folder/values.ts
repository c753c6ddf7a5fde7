/** The journal's current values. A key keeps its row when its value changes, so paging by row misses none. */

import type { SqliteConnection } from './sqlite.js';
import type { ValuePage, ValueWrite } from './types.js';
import { bytesAt, toColumns } from './value-columns.js';

const PAGE_VALUES = 1000;
const PAGE_BYTES = 1024 * 1024;

const STORE = `INSERT INTO current_values (name, version, bytes) VALUES (?, ?, ?)
  ON CONFLICT (name) DO UPDATE SET version = excluded.version, bytes = excluded.bytes WHERE excluded.version >= version`;
const FORGET = 'DELETE FROM current_values WHERE name = ? AND version <= ?';

interface ValueRow {
  readonly row: number;
  readonly name: string;
  readonly bytes: Uint8Array;
}

export function writeValues(sql: SqliteConnection, write: ValueWrite): void {
  for (const [i, name] of write.names.entries()) {
    if (write.kind === 'store') sql.run(STORE, name, write.versions[i], bytesAt(write, i));
    else sql.run(FORGET, name, write.versions[i]);
  }
}

/** An empty page is the end. */
export function readValues(sql: SqliteConnection, afterRow: number): ValuePage {
  const rows: ValueRow[] = [];
  let size = 0;
  for (const row of sql.rows<ValueRow>(
    'SELECT row, name, bytes FROM current_values WHERE row > ? ORDER BY row',
    afterRow,
  )) {
    rows.push(row);
    size += row.bytes.length;
    if (rows.length === PAGE_VALUES || size >= PAGE_BYTES) break;
  }
  const names = rows.map(({ name }) => name);
  return { ...toColumns(names, rows), lastRow: rows.at(-1)?.row ?? afterRow };
}
