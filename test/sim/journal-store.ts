import type { Clock } from '../../src/core/clock.js';
import type { JournalEntry, JournalState } from '../../src/log/journal.js';

export interface StoredRecord {
  readonly number: number;
  readonly stream: string;
  readonly source: string;
  readonly entry: JournalEntry;
}

/** What a simulated journal holds. Each record is one entry. */
export class JournalStore {
  records: StoredRecord[] = [];
  readonly files = new Map<string, Uint8Array>();
  private wipes = 0;
  private last = 0;
  private keptSince = 0;

  constructor(private readonly clock: Clock) {}

  /** The first broker that opens a journal creates it. */
  open(): void {
    this.keptSince ||= this.clock.wall();
  }

  get state(): JournalState {
    const { last, keptSince } = this;
    return { id: `journal-${this.wipes}`, first: this.records[0]?.number ?? last + 1, last, keptSince };
  }

  append(stream: string, source: string, entry: JournalEntry): void {
    this.records.push({ number: ++this.last, stream, source, entry });
  }

  read(stream: string, source: string, after: number, since: number, maxBytes: number): JournalEntry[] {
    const entries: JournalEntry[] = [];
    let bytes = 0;
    for (const { entry } of this.of(stream, source)) {
      if (entry.to <= after || entry.time < since) continue;
      entries.push(entry);
      bytes += entry.bytes.length;
      if (bytes >= maxBytes) break;
    }
    return entries;
  }

  head(stream: string, source: string): number | undefined {
    return this.of(stream, source).at(-1)?.entry.to;
  }

  sources(stream: string, since: number, after: number): string[] {
    const found = this.records.filter(
      (r) => r.stream === stream && r.number > after && r.entry.time >= since,
    );
    return [...new Set(found.map(({ source }) => source))];
  }

  trim(keep: number): void {
    for (const { entry } of this.records.splice(0, Math.max(0, this.records.length - keep)))
      this.keptSince = Math.max(this.keptSince, entry.time + 1);
  }

  wipe(): void {
    this.trim(0);
    this.files.clear();
    this.wipes++;
    this.last = 0;
    this.keptSince = Math.max(this.keptSince, this.clock.wall());
  }

  private of(stream: string, source: string): StoredRecord[] {
    return this.records.filter((record) => record.source === source && record.stream === stream);
  }
}
