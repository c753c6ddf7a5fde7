import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BatchQueue } from '../core/batch-queue.js';
import { systemClock } from '../core/clock.js';
import { Deferred } from '../core/deferred.js';
import { type Logger, silentLogger } from '../core/logger.js';
import type { FileListing, Journal, JournalEntry, JournalFile, JournalState } from '../log/journal.js';
import { backlogReason, checkJournalSettings, WRITE_OVERHEAD_BYTES } from '../log/journal-limits.js';
import { RangecastError } from '../protocol/errors.js';
import { FolderRefusal } from './faults.js';
import { StoreThread } from './thread.js';
import type { FolderSettings, FolderWrite } from './types.js';

/** A transaction takes no more writes once it has this much. */
const ROUND_BYTES = 2 * 1024 * 1024;
/** Files that are deleted in one transaction. */
const DELETION_STEP = 64;
const RETRY_MS = 100;
/** A transaction that takes this long makes the journal unwritable until it ends. */
const STALL_MS = 8000;
/** How often notes are read, retention is applied, and the files are checked. */
const POLL_MS = 100;

export interface FolderJournalOptions extends Omit<FolderSettings, 'name'> {
  readonly name?: string;
  readonly log?: Logger;
}

interface PendingFolderWrite {
  readonly write: FolderWrite;
  readonly stored: Deferred;
}

/**
 * Opens the journal in a folder, and creates both if need be. On a full disk it resolves to a journal that is not
 * writable yet. It rejects if the folder cannot hold this journal, or the journal belongs to another mesh.
 */
export async function openFolderJournal(
  options: FolderJournalOptions,
): Promise<Journal & { close(): Promise<void> }> {
  const { log = silentLogger, folder, name = 'rangecast', mesh, retentionMs, maxBytes } = options;
  const settings = { folder: resolve(folder), name, mesh, retentionMs, maxBytes };
  checkJournalSettings(settings);
  const journal = new FolderJournal(new StoreThread(settings), log);
  await journal.open();
  return journal;
}

/** Groups writes into transactions, and repeats each until it is stored. */
class FolderJournal implements Journal {
  readonly fileCapacity = Infinity;
  readonly #queue = new BatchQueue<PendingFolderWrite>({
    clock: systemClock,
    roundBytes: ROUND_BYTES,
    linger: true,
    send: (round, done) => void this.#store(round).then(done),
  });
  readonly #listeners: ((note: string) => void)[] = [];
  /** Why the last try of each kind failed; empty if it did not. */
  readonly #failures = { write: '', poll: '' };
  /** When the transaction in flight began. */
  #writingSince = Infinity;
  #announcing = false;
  #pollTimer: NodeJS.Timeout | undefined;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly thread: StoreThread,
    private readonly log: Logger,
  ) {}

  get writable(): boolean {
    return this.unwritableReason === '';
  }

  get unwritableReason(): string {
    if (this.#closing) return 'it is closed';
    if (performance.now() - this.#writingSince > STALL_MS) return 'its disk does not answer';
    return this.#failures.write || this.#failures.poll || backlogReason(this.#queue.bytes);
  }

  async open(): Promise<void> {
    try {
      await this.thread.call('inspect');
    } catch (error) {
      if (error instanceof FolderRefusal) {
        await this.close();
        throw new Error(`Cannot open the journal: ${error.message}`);
      }
      this.#report('poll', error);
    }
    this.#pollLater();
  }

  inspect(): Promise<JournalState> {
    return this.#read(() => this.thread.call('inspect'));
  }

  append(stream: string, source: string, { from, to, time, bytes }: JournalEntry): Promise<void> {
    return this.#enqueue({ kind: 'append', stream, source, from, to, time, bytes: withOwnBuffer(bytes) });
  }

  read(...request: Parameters<Journal['read']>): Promise<JournalEntry[]> {
    return this.#read(() => this.thread.call('read', ...request));
  }

  head(stream: string, source: string): Promise<number | undefined> {
    return this.#read(() => this.thread.call('head', stream, source));
  }

  sources(stream: string, since: number, after: number): Promise<string[]> {
    return this.#read(() => this.thread.call('sources', stream, since, after));
  }

  putFile(name: string, bytes: Uint8Array): Promise<void> {
    return this.#enqueue({ kind: 'file', name, bytes: withOwnBuffer(bytes) });
  }

  async listFiles(): Promise<FileListing> {
    const names = await this.#read(() => this.thread.call('listFiles'));
    return { files: names.map((name) => ({ name, parts: 1 })) };
  }

  readFile({ name }: JournalFile): Promise<Uint8Array | undefined> {
    return this.#read(() => this.thread.call('readFile', name));
  }

  /** It passes the queue, whose writes may be waiting for the room that this makes. */
  async deleteFiles(files: readonly JournalFile[]): Promise<void> {
    for (let at = 0; at < files.length; at += DELETION_STEP) {
      const names = files.slice(at, at + DELETION_STEP).map(({ name }) => name);
      await this.#read(() => this.thread.call('deleteFiles', names));
    }
  }

  /** A note is dropped while the one before is still being written. */
  announce(note: string): void {
    if (this.#announcing || !this.writable) return;
    this.#announcing = true;
    const finish = (): void => {
      this.#announcing = false;
    };
    this.thread.call('announce', note).then(finish, finish);
  }

  onAnnounce(listener: (note: string) => void): void {
    this.#listeners.push(listener);
  }

  close(): Promise<void> {
    clearTimeout(this.#pollTimer);
    this.#closing ??= this.thread.close();
    return this.#closing;
  }

  #enqueue(write: FolderWrite): Promise<void> {
    const stored = new Deferred();
    this.#queue.add({ write, stored }, write.bytes.length + WRITE_OVERHEAD_BYTES);
    return stored.promise;
  }

  async #store(round: PendingFolderWrite[]): Promise<void> {
    const writes = round.map(({ write }) => write);
    while (!this.#closing) {
      try {
        this.#writingSince = performance.now();
        await this.thread.call('write', writes).finally(() => {
          this.#writingSince = Infinity;
        });
        this.#failures.write = '';
        for (const { stored } of round) stored.resolve();
        return;
      } catch (error) {
        this.#report('write', error);
        await sleep(RETRY_MS);
      }
    }
    for (const { stored } of round) stored.reject(new RangecastError('closed', 'The journal is closed'));
  }

  async #read<T>(call: () => Promise<T>): Promise<T> {
    try {
      if (this.#closing) throw new Error(this.unwritableReason);
      return await call();
    } catch (error) {
      throw new RangecastError('journal_unavailable', `Cannot read the journal: ${(error as Error).message}`);
    }
  }

  #pollLater(): void {
    if (!this.#closing) this.#pollTimer = setTimeout(() => void this.#poll(), POLL_MS);
  }

  async #poll(): Promise<void> {
    let notes: string[] = [];
    try {
      notes = await this.thread.call('poll');
      this.#failures.poll = '';
    } catch (error) {
      this.#report('poll', error);
    }
    this.#pollLater();
    for (const note of notes) for (const listener of this.#listeners) listener(note);
  }

  #report(kind: 'write' | 'poll', error: unknown): void {
    const reason = (error as Error).message;
    if (!Object.values(this.#failures).includes(reason))
      this.log.error({ reason }, 'cannot write to the journal; still trying');
    this.#failures[kind] = reason;
  }
}

/** Cloning a view for the thread would copy all of the buffer behind it. */
function withOwnBuffer(bytes: Uint8Array): Uint8Array {
  return bytes.length === bytes.buffer.byteLength ? bytes : new Uint8Array(bytes);
}
