import type { Journal, JournalFile, SingleValues } from '../log/journal.js';
import { BUCKETS } from './placement.js';
import { decodeManifest, type Manifest, parseFileName } from './value-file.js';

/** The values that commit 06d38f0 stored count as the one file of the oldest log. */
export const SINGLE_VALUES_LOG = '';
const EVERY_BUCKET = Array.from({ length: BUCKETS }, (_, bucket) => bucket);

/** A file was deleted between a listing and its read. What it held is in later files. */
export class StaleListing extends Error {}

export interface ListedFile extends JournalFile {
  readonly number: number;
  readonly manifest: boolean;
}

export interface ListedLog {
  readonly id: string;
  /** Newest first. */
  readonly files: ListedFile[];
  /** The number of the newest. */
  last: number;
  /** All of them, if no manifest is left to say. */
  buckets: readonly number[];
}

/**
 * The value logs in the journal at one moment, and how far each is superseded. A manifest supersedes only files that
 * its broker had taken in before it began that checkpoint, so a value always moves on to a later file.
 */
export class ValueCatalog {
  /** By name. */
  private readonly manifests = new Map<string, Manifest>();

  /** @param logs Newest first. */
  private constructor(
    readonly logs: readonly ListedLog[],
    readonly singleValues: SingleValues | undefined,
  ) {}

  /** @param earlier Spares reading the manifests that it has. */
  static async read(journal: Journal, earlier: ValueCatalog | undefined): Promise<ValueCatalog> {
    const { files, singleValues } = await journal.listFiles();
    const logs = new Map<string, ListedLog>();
    for (const file of files) {
      const { log: id, number, manifest } = parseFileName(file.name);
      const log = logs.get(id) ?? { id, files: [], last: 0, buckets: EVERY_BUCKET };
      logs.set(id, log);
      log.files.push({ ...file, number, manifest });
      log.last = Math.max(log.last, number);
    }
    const sorted = [...logs.values()].sort((a, b) => (a.id < b.id ? 1 : -1));
    if (singleValues) sorted.push({ id: SINGLE_VALUES_LOG, files: [], last: 1, buckets: EVERY_BUCKET });
    const catalog = new ValueCatalog(sorted, singleValues);
    await Promise.all(
      sorted.map(async (log) => {
        log.files.sort((a, b) => b.number - a.number);
        // A log's newest manifest says all that its older ones do.
        const file = log.files.find(({ manifest }) => manifest);
        if (file === undefined) return;
        const manifest = earlier?.manifests.get(file.name) ?? decodeManifest(await readListed(journal, file));
        catalog.manifests.set(file.name, manifest);
        log.buckets = manifest.buckets;
      }),
    );
    return catalog;
  }

  /** For each bucket, the number of the log's last file that is superseded for it. */
  supersededIn({ id }: ListedLog): Float64Array {
    const numbers = new Float64Array(BUCKETS);
    for (const { buckets, supersedes } of this.manifests.values()) {
      const number = supersedes.get(id);
      if (number !== undefined)
        for (const bucket of buckets) numbers[bucket] = Math.max(numbers[bucket], number);
    }
    return numbers;
  }

  /** The log's files up to this number are of no use to any bucket. */
  garbageIn(log: ListedLog): number {
    const numbers = this.supersededIn(log);
    return log.buckets.reduce((least, bucket) => Math.min(least, numbers[bucket]), log.last);
  }
}

export async function readListed(journal: Journal, file: JournalFile): Promise<Uint8Array> {
  const bytes = await journal.readFile(file);
  if (bytes === undefined) throw new StaleListing();
  return bytes;
}
