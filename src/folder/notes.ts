import { randomUUID } from 'node:crypto';
import type { SqliteConnection } from './sqlite.js';

/** A broker that falls further behind misses notes. */
const KEPT_NOTES = 64;

/** Notes between the brokers that have a journal open. Each reads those that were added since it last looked. */
export class NoteTable {
  readonly #sender = randomUUID();
  #heard = 0;

  /** Passes over the notes from before this broker opened the database. */
  skip(sql: SqliteConnection): void {
    this.#heard = 0;
    this.take(sql);
  }

  add(sql: SqliteConnection, note: string): void {
    sql.run('INSERT INTO notes (sender, note) VALUES (?, ?)', this.#sender, note);
    sql.run('DELETE FROM notes WHERE number <= last_insert_rowid() - ?', KEPT_NOTES);
  }

  take(sql: SqliteConnection): string[] {
    const rows = sql.all<{ number: number; sender: string; note: string }>(
      'SELECT * FROM notes WHERE number > ? ORDER BY number',
      this.#heard,
    );
    this.#heard = rows.at(-1)?.number ?? this.#heard;
    return rows.filter(({ sender }) => sender !== this.#sender).map(({ note }) => note);
  }
}
