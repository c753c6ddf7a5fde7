/** The journal's current values. A key keeps its row when its value changes, so paging by row misses none. */

import type { SqliteConnection, SqlValue } from './sqlite.js';
import type { ValuePage, ValueWrite } from './types.js';
import { bytesAt, toColumns } from './value-columns.js';

const PAGE_VALUES = 1000;
const PAGE_BYTES = 1024 * 1024;
/** Running a statement costs more than storing a row, so one takes this many. */
const STATEMENT_ROWS = 50;

const storeStatement = (rows: number): string =>
  `INSERT INTO current_values (name, version, bytes) VALUES ${Array(rows).fill('(?, ?, ?)').join()}
   ON CONFLICT (name) DO UPDATE SET version = excluded.version, bytes = excluded.bytes WHERE excluded.version >= version`;
const STORE_ONE = storeStatement(1);
const STORE_MANY = storeStatement(STATEMENT_ROWS);
const FORGET = 'DELETE FROM current_values WHERE name = ? AND version <= ?';

interface ValueRow {
  readonly row: number;
  readonly name: string;
  readonly bytes: Uint8Array;
}

export function storeValues(sql: SqliteConnection, write: ValueWrite): void {
  const { names, versions } = write;
  for (let at = 0; at < names.length; ) {
    const many = names.length - at >= STATEMENT_ROWS;
    const cells: SqlValue[] = [];
    for (const end = at + (many ? STATEMENT_ROWS : 1); at < end; at++)
      cells.push(names[at], versions[at], bytesAt(write, at));
    sql.run(many ? STORE_MANY : STORE_ONE, ...cells);
  }
}

export function forgetValues(sql: SqliteConnection, { names, versions }: ValueWrite): void {
  for (const [i, name] of names.entries()) sql.run(FORGET, name, versions[i]);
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
