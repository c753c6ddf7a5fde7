import { DatabaseSync, type DatabaseSyncInstance, type StatementSyncInstance } from '@photostructure/sqlite';
import { SQLITE, sqliteCode } from './faults.js';

/** SQLite would cut text at a NUL and mend a lone surrogate, so text from users is bound as JSON. */
export type SqlValue = string | number | Uint8Array | null;

/** A lock that stays taken for this long is reported. */
const LOCK_WAIT_MS = 2000;
const LOCK_POLL_MS = 1;
const NEVER_NOTIFIED = new Int32Array(new SharedArrayBuffer(4));

/**
 * Repeats work while another process has a lock that it needs. SQLite's own waits grow to 100 ms, in which a busy
 * process would take the lock again and again.
 */
export function whenUnlocked<T>(work: () => T): T {
  for (
    const deadline = performance.now() + LOCK_WAIT_MS;
    ;
    Atomics.wait(NEVER_NOTIFIED, 0, 0, LOCK_POLL_MS)
  ) {
    try {
      return work();
    } catch (error) {
      if (sqliteCode(error) !== SQLITE.busy || performance.now() > deadline) throw error;
    }
  }
}

/** One connection to a database file. Every call blocks its thread. */
export class SqliteConnection {
  readonly #database: DatabaseSyncInstance;
  /** By their text, which is always a constant of the source. */
  readonly #statements = new Map<string, StatementSyncInstance>();

  constructor(path: string) {
    this.#database = new DatabaseSync(path);
  }

  exec(script: string): void {
    this.#database.exec(script);
  }

  run(sql: string, ...values: SqlValue[]): void {
    this.#prepared(sql).run(...values);
  }

  all<Row>(sql: string, ...values: SqlValue[]): Row[] {
    return this.#prepared(sql).all(...values) as Row[];
  }

  /** For a query that gives one row at most. */
  get<Row>(sql: string, ...values: SqlValue[]): Row | undefined {
    return this.all<Row>(sql, ...values)[0];
  }

  /** A loop that ends early reads no further rows. */
  rows<Row>(sql: string, ...values: SqlValue[]): Iterable<Row> {
    return this.#prepared(sql).iterate(...values) as Iterable<Row>;
  }

  pragma(name: 'application_id' | 'user_version' | 'page_count' | 'page_size' | 'freelist_count'): number {
    return this.all<Record<string, number>>(`PRAGMA ${name}`)[0][name];
  }

  /** `DEFERRED` reads one snapshot. `IMMEDIATE` takes the lock for writing first. */
  transaction<T>(mode: 'DEFERRED' | 'IMMEDIATE', work: () => T): T {
    this.exec(`BEGIN ${mode}`);
    try {
      const result = work();
      this.exec('COMMIT');
      return result;
    } finally {
      if (this.#database.isTransaction) this.exec('ROLLBACK');
    }
  }

  close(): void {
    this.#database.close();
  }

  #prepared(sql: string): StatementSyncInstance {
    const statement = this.#statements.get(sql) ?? this.#database.prepare(sql);
    this.#statements.set(sql, statement);
    return statement;
  }
}
