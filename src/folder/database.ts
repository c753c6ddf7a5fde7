import { diskFull, SQLITE, sqliteCode } from './faults.js';
import { JournalFiles } from './files.js';
import { applySettings, checkClaim, createJournal, isBlank, readHeader, recordLoss } from './format.js';
import { SqliteConnection, whenUnlocked } from './sqlite.js';
import type { FolderSettings } from './types.js';

/** A log that a large transaction has stretched is cut back to this. */
const LOG_BYTES = 16 * 1024 * 1024;
/** For a new database. Most records fill many pages, and each page costs SQLite several system calls. */
const PAGE_BYTES = 16 * 1024;
/** For a transaction whose files are deleted or replaced under it. */
const MAX_TRIES = 3;

/**
 * Runs transactions on the database that is in the folder now, and opens or creates it when need be. Processes take
 * turns by locks of the operating system, which end with their holder.
 */
export class JournalDatabase {
  readonly #files: JournalFiles;
  #open: { sql: SqliteConnection; inodes: (string | undefined)[] } | undefined;
  /** As of the last transaction. While nothing is open, it names the journal whose files have gone. */
  #id: string | undefined;

  /** @param opened Called in the transaction that opens a database. */
  constructor(
    private readonly settings: FolderSettings,
    private readonly opened: (sql: SqliteConnection) => void,
  ) {
    this.#files = new JournalFiles(settings.folder, settings.name);
  }

  read<T>(work: (sql: SqliteConnection) => T): T {
    return this.#transaction('DEFERRED', work);
  }

  /** Returns once the disk has all of it. If it throws, none of it is stored. It adds about `bytes` of data. */
  write(bytes: number, work: (sql: SqliteConnection) => void): void {
    const attempt = (): boolean =>
      this.#transaction('IMMEDIATE', (sql) => {
        if (!this.#hasRoom(sql, bytes)) return false;
        work(sql);
        return true;
      });
    try {
      if (attempt()) return;
    } catch (error) {
      if (this.#open === undefined || ![SQLITE.full, SQLITE.io].includes(sqliteCode(error))) throw error;
    }
    // Emptying the log into the database may make the room.
    this.#open?.sql.exec('PRAGMA wal_checkpoint(TRUNCATE)');
    if (!attempt()) throw diskFull(this.settings.folder);
  }

  close(): void {
    const open = this.#open;
    this.#open = undefined;
    open?.sql.close();
  }

  #transaction<T>(mode: 'DEFERRED' | 'IMMEDIATE', work: (sql: SqliteConnection) => T): T {
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const result = whenUnlocked(() => {
        if (!this.#inPlace()) this.close();
        const { sql } = this.#open ?? this.#openFiles();
        return sql.transaction(mode, () => {
          const header = readHeader(sql);
          checkClaim(header, this.settings);
          this.#id = header.id;
          return work(sql);
        });
      });
      // What went into files that were deleted meanwhile is not stored.
      if (this.#inPlace()) return result;
    }
    throw new Error(`the journal's files do not stay in ${this.settings.folder}`);
  }

  #inPlace(): boolean {
    return this.#open !== undefined && this.#files.stillHave(this.#open.inodes);
  }

  #hasRoom(sql: SqliteConnection, bytes: number): boolean {
    const pageBytes = sql.pragma('page_size');
    if (bytes <= sql.pragma('freelist_count') * pageBytes) return true;
    return this.#files.hasRoom(sql.pragma('page_count') * pageBytes + bytes, bytes);
  }

  /** One process at a time, so that none takes the files that another is creating for orphans. */
  #openFiles(): { sql: SqliteConnection } {
    const files = this.#files;
    files.prepareFolder();
    const lock = new SqliteConnection(files.lock);
    try {
      // It is never committed, so the file stays empty.
      lock.exec('PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE');
      files.removeOrphans();
      const sql = new SqliteConnection(files.database);
      try {
        // At once, in case the folder is replaced during the set-up, which makes the companions.
        const [inode] = files.inodes();
        this.#setUp(sql);
        this.#open = { sql, inodes: files.inodes().with(0, inode) };
        return this.#open;
      } catch (error) {
        sql.close();
        throw error;
      }
    } finally {
      lock.close();
    }
  }

  #setUp(sql: SqliteConnection): void {
    // First, so that a database that is refused stays as it is.
    const blank = isBlank(sql, this.#files.database);
    sql.exec(
      `PRAGMA page_size = ${PAGE_BYTES}; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = ${LOG_BYTES}`,
    );
    sql.transaction('IMMEDIATE', () => {
      if (blank) createJournal(sql);
      applySettings(sql, this.settings);
      if (this.#id !== undefined) recordLoss(sql, this.#id);
      this.opened(sql);
    });
  }
}
