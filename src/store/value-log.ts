import { BatchQueue } from '../core/batch-queue.js';
import { randomId } from '../core/clock.js';
import type { Journal, LogContext } from '../log/journal.js';
import { bytesOfCopy } from './packed-value.js';
import { encodeEntries, encodeManifest, fileName, type Manifest, type ValueEntry } from './value-file.js';

/** A file takes no more entries once it has this much. */
const FILE_BYTES = 1024 * 1024;
/** About what the journal needs for a file beside its content. */
export const FILE_OVERHEAD = 256;

/** What some buckets take up in the journal. */
export interface LogUsage {
  bytes: number;
  files: number;
}

interface PendingEntry {
  readonly content: ValueEntry | Pick<Manifest, 'supersedes'>;
  readonly stored: (() => void) | undefined;
}

/**
 * What one broker writes to the journal while it owns one set of buckets: numbered files, the first a manifest. Only
 * one file is on its way at a time, so whoever sees a number can count on the earlier ones.
 */
export class ValueLog {
  /** Ids sort by age. It is chosen with the first file, by when the hybrid clock has passed what was loaded. */
  id: string | undefined;
  /** What a checkpoint would replace: its own files, and its buckets' share of those of earlier logs. */
  bytes = 0;
  files = 0;
  private last = 0;
  private readonly queue: BatchQueue<PendingEntry>;

  /** @param numbered Hears of each file before it is sent. */
  constructor(
    private readonly context: LogContext,
    private readonly journal: Journal,
    readonly buckets: readonly number[],
    private readonly numbered: (log: string, number: number) => void,
  ) {
    this.queue = new BatchQueue({
      clock: context.clock,
      roundBytes: FILE_BYTES,
      linger: true,
      // A put fails only when the broker closes.
      send: (round, done) => void this.write(round).then(done, () => {}),
    });
  }

  get waitingBytes(): number {
    return this.queue.bytes;
  }

  /** Counts a share of other files, or with a negative one takes them off. */
  count({ bytes, files }: LogUsage, share = 1): void {
    this.bytes += share * bytes;
    this.files += share * files;
  }

  /** Counts entries that are about to be appended. */
  expect(entries: readonly ValueEntry[]): void {
    for (const entry of entries) this.bytes += sizeOfEntry(entry);
  }

  append(entries: readonly ValueEntry[], stored: () => void): void {
    if (entries.length === 0) stored();
    for (const [i, content] of entries.entries())
      this.queue.add(
        { content, stored: i === entries.length - 1 ? stored : undefined },
        sizeOfEntry(content),
      );
  }

  /** Ends a checkpoint, all of whose entries have been appended. */
  supersede(supersedes: Manifest['supersedes'], stored: () => void): void {
    this.queue.add({ content: { supersedes }, stored }, 0);
  }

  private async write(round: readonly PendingEntry[]): Promise<void> {
    const { buckets } = this;
    const entries: ValueEntry[] = [];
    let supersedes: Manifest['supersedes'] | undefined;
    // A log without a manifest could hold any bucket, and all brokers would have to read it.
    if (this.last === 0) await this.put(encodeManifest({ buckets, supersedes: new Map() }), true);
    for (const { content } of round) {
      if ('supersedes' in content) supersedes = content.supersedes;
      else entries.push(content);
    }
    if (entries.length > 0) await this.put(encodeEntries(entries), false);
    if (supersedes !== undefined) await this.put(encodeManifest({ buckets, supersedes }), true);
    for (const { stored } of round) if (stored !== undefined) this.context.clock.soon(stored);
  }

  private put(bytes: Uint8Array, manifest: boolean): Promise<void> {
    const { mesh, random } = this.context;
    this.id ??= `${mesh.versions.next().toString(36).padStart(11, '0')}-${randomId(random)}`;
    this.files++;
    this.bytes += FILE_OVERHEAD + (manifest ? bytes.length : 0);
    this.numbered(this.id, ++this.last);
    return this.journal.putFile(fileName({ log: this.id, number: this.last, manifest }), bytes);
  }
}

function sizeOfEntry(entry: ValueEntry): number {
  if (Array.isArray(entry)) return entry.reduce((sum, value) => sum + bytesOfCopy(value), 0);
  return (entry.extras ?? []).reduce((sum, extra) => sum + (extra?.length ?? 0), entry.bytes.length);
}
