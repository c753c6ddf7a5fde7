import type { JournalEntry, JournalState } from '../log/journal.js';
import { JournalDatabase } from './database.js';
import { NoteTable } from './notes.js';
import {
  appendRecords,
  dropRecords,
  hasRecordsToDrop,
  headOf,
  listSources,
  readRecords,
  stateOf,
} from './records.js';
import type { FolderSettings, FolderWrite } from './types.js';

/** The calls that the database's thread answers. */
export class FolderStore {
  readonly #database: JournalDatabase;
  readonly #notes = new NoteTable();

  constructor(settings: FolderSettings) {
    this.#database = new JournalDatabase(settings, (sql) => this.#notes.skip(sql));
  }

  /** All in one transaction. */
  write(round: FolderWrite[]): void {
    const bytes = round.reduce((sum, write) => sum + write.bytes.length, 0);
    const entries = round.filter((write) => write.kind === 'append');
    this.#database.write(bytes, (sql) => {
      // A write is repeated if its thread ended before it could answer.
      for (const write of round)
        if (write.kind === 'file')
          sql.run('INSERT OR IGNORE INTO value_files VALUES (?, ?)', write.name, write.bytes);
      appendRecords(sql, entries);
      dropRecords(sql);
    });
  }

  inspect(): JournalState {
    return this.#database.read(stateOf);
  }

  read(stream: string, source: string, after: number, since: number, maxBytes: number): JournalEntry[] {
    return this.#database.read((sql) => readRecords(sql, stream, source, after, since, maxBytes));
  }

  head(stream: string, source: string): number | undefined {
    return this.#database.read((sql) => headOf(sql, stream, source));
  }

  sources(stream: string, since: number, after: number): string[] {
    return this.#database.read((sql) => listSources(sql, stream, since, after));
  }

  listFiles(): string[] {
    const rows = this.#database.read((sql) => sql.all<{ name: string }>('SELECT name FROM value_files'));
    return rows.map(({ name }) => name);
  }

  readFile(name: string): Uint8Array | undefined {
    const query = 'SELECT bytes FROM value_files WHERE name = ?';
    return this.#database.read((sql) => sql.get<{ bytes: Uint8Array }>(query, name))?.bytes;
  }

  deleteFiles(names: string[]): void {
    this.#database.write(0, (sql) => {
      for (const name of names) sql.run('DELETE FROM value_files WHERE name = ?', name);
    });
  }

  announce(note: string): void {
    this.#database.write(note.length, (sql) => this.#notes.add(sql, note));
  }

  /** Takes a step of retention if one is due, and gives the notes that have come. */
  poll(): string[] {
    if (this.#database.read(hasRecordsToDrop)) this.#database.write(0, dropRecords);
    return this.#database.read((sql) => this.#notes.take(sql));
  }

  close(): void {
    this.#database.close();
  }
}
