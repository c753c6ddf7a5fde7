import { randomUUID } from 'node:crypto';
import { headers } from 'nats';
import type { BatchQueue } from '../../core/batch-queue.js';
import { Deferred } from '../../core/deferred.js';
import { RecentMap } from '../../core/recent-map.js';
import type { JournalEntry } from '../../log/journal.js';
import {
  getStored,
  inParallel,
  manage,
  type StoredMessage,
  scan,
  store,
  tokenFor,
} from '../connection/jetstream-api.js';
import { type PackedRecord, type Piece, packEntries, unpackPieces } from './records.js';
import type { JournalStorage } from './storage.js';

interface PendingAppend extends JournalEntry {
  readonly stored: Deferred;
}

/** A read that stopped at its byte limit, kept for the read of the next page. */
interface Bookmark {
  readonly rest: AsyncGenerator<JournalEntry>;
  /** The time of the last entry returned. */
  readonly time: number;
}

/** In each of two generations. */
const BOOKMARKS = 16;
const BOOKMARK_MS = 10_000;

/** The journal's events: one subject for each source, holding its records in order. */
export class JournalEntries {
  /** By subject. A queue is removed when it falls idle. */
  readonly #queues = new Map<string, BatchQueue<PendingAppend>>();
  /** By subject and the `to` of the last entry returned. */
  readonly #bookmarks = new RecentMap<string, Bookmark>(BOOKMARKS);

  constructor(private readonly storage: JournalStorage) {}

  append(stream: string, source: string, { from, to, time, bytes }: JournalEntry): Promise<void> {
    const subject = this.#subject(stream, source);
    const stored = new Deferred();
    const queue =
      this.#queues.get(subject) ?? this.storage.queue<PendingAppend>((round) => this.#write(subject, round));
    queue.add({ from, to, time, bytes, stored }, bytes.length);
    if (!this.#queues.has(subject)) {
      this.#queues.set(subject, queue);
      queue.roundEnded.when(
        () => queue.idle,
        () => this.#queues.delete(subject),
      );
    }
    return this.storage.countInBacklog(bytes.length, stored.promise);
  }

  async read(
    stream: string,
    source: string,
    after: number,
    since: number,
    maxBytes: number,
  ): Promise<JournalEntry[]> {
    const subject = this.#subject(stream, source);
    const bookmark = this.#bookmarks.get(`${subject} ${after}`);
    this.#bookmarks.delete(`${subject} ${after}`);
    const rest =
      bookmark !== undefined && bookmark.time >= since ? bookmark.rest : this.#entries(subject, after, since);
    const page: JournalEntry[] = [];
    let bytes = 0;
    // Not `for await`, which would end the generator on leaving.
    for (let next = await rest.next(); !next.done; next = await rest.next()) {
      page.push(next.value);
      bytes += next.value.bytes.length;
      if (bytes >= maxBytes) {
        this.#keepBookmark(`${subject} ${next.value.to}`, rest, next.value.time);
        break;
      }
    }
    return page;
  }

  async sources(stream: string, since: number, after: number): Promise<string[]> {
    const { nats, eventStream } = this.storage;
    const prefix = this.#subject(stream, '');
    const { state } = await manage(nats, ({ streams }) =>
      streams.info(eventStream, { subjects_filter: `${prefix}*` }),
    );
    const found: string[] = [];
    await inParallel(Object.keys(state.subjects ?? {}), async (subject) => {
      const last = await getStored(nats, eventStream, { last_by_subj: subject });
      if (last !== undefined && last.seq > after && lastPiece(last).time >= since)
        found.push(subject.slice(prefix.length));
    });
    return found.sort();
  }

  async head(stream: string, source: string): Promise<number | undefined> {
    const { nats, eventStream } = this.storage;
    const newest = await getStored(nats, eventStream, { last_by_subj: this.#subject(stream, source) });
    if (newest === undefined) return undefined;
    const { from, to, offset, bytes, total } = lastPiece(newest);
    return offset + bytes.length === total ? to : from;
  }

  #subject(stream: string, source: string): string {
    return `${this.storage.prefix}.events.${tokenFor(stream)}.${source}`;
  }

  /**
   * One record is in flight at a time, so none can overtake one that failed. A record is sent again under
   * the same id, so the server stores it once.
   */
  async #write(subject: string, round: PendingAppend[]): Promise<void> {
    const { storage } = this;
    try {
      for (let offset = 0; round.length > 0; ) {
        const head = headers();
        const pack = (): PackedRecord => {
          head.set('Nats-Msg-Id', randomUUID());
          return packEntries(round, offset, storage.room);
        };
        let record = pack();
        await storage.retry(() => {
          // The server may have come back with a lower `max_payload`.
          if (record.data.length > storage.room) record = pack();
          return store(storage.nats, subject, record.data, head);
        });
        for (const append of round.splice(0, record.finished)) append.stored.resolve();
        offset = record.offset;
      }
    } catch (error) {
      for (const append of round) append.stored.reject(error as Error);
    }
  }

  /**
   * Puts entries together from their pieces. It passes over one whose start retention has taken, and over a
   * record that was stored twice because its outage outlasted the server's duplicate window.
   */
  async *#entries(subject: string, after: number, since: number): AsyncGenerator<JournalEntry> {
    const { nats, eventStream } = this.storage;
    let last = after;
    const wanted = (piece: Piece): boolean => piece.to > last && piece.time >= since;
    const start = await this.#findStart(subject, wanted);
    if (start === undefined) return;
    let open: { to: number; bytes: Uint8Array; filled: number } | undefined;
    for await (const page of scan(nats, eventStream, start, subject)) {
      for (const piece of page.flatMap((record) => unpackPieces(record.data))) {
        if (!wanted(piece)) continue;
        let bytes = piece.bytes;
        if (bytes.length < piece.total) {
          if (open?.to !== piece.to) open = { to: piece.to, bytes: new Uint8Array(piece.total), filled: 0 };
          if (piece.offset > open.filled) continue;
          open.bytes.set(bytes, piece.offset);
          open.filled = Math.max(open.filled, piece.offset + bytes.length);
          if (open.filled < piece.total) continue;
          bytes = open.bytes;
        }
        last = piece.to;
        yield { from: piece.from, to: piece.to, time: piece.time, bytes };
      }
    }
  }

  /** Bisects the stream for the subject's first record with a wanted piece. Numbers and times only rise. */
  async #findStart(subject: string, wanted: (piece: Piece) => boolean): Promise<number | undefined> {
    const { nats, eventStream } = this.storage;
    const newest = await getStored(nats, eventStream, { last_by_subj: subject });
    if (newest === undefined || !wanted(lastPiece(newest))) return undefined;
    // Nothing before `low` is wanted, and the first record from `high` on is.
    let low = 1;
    let high = newest.seq;
    // The first probe is at the oldest record, where a read of everything starts.
    for (let probe = low; low < high; probe = Math.floor((low + high) / 2)) {
      const record = await getStored(nats, eventStream, { seq: probe, next_by_subj: subject });
      if (record === undefined || wanted(lastPiece(record))) high = probe;
      else low = record.seq + 1;
    }
    return low;
  }

  #keepBookmark(place: string, rest: AsyncGenerator<JournalEntry>, time: number): void {
    this.#bookmarks.set(place, { rest, time });
    setTimeout(() => this.#bookmarks.delete(place), BOOKMARK_MS).unref();
  }
}

function lastPiece(record: StoredMessage): Piece {
  const pieces = unpackPieces(record.data);
  return pieces[pieces.length - 1];
}
