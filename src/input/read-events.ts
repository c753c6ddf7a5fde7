/** From a file or standard input to events, in constant memory. */

import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { extname } from 'node:path';
import { readGpx } from './gpx.js';
import { readJson } from './json-events.js';
import { lookAhead } from './look-ahead.js';
import type { Note, ReadOptions, ReadResult } from './reading.js';
import { readTable } from './table.js';
import { decodeText } from './text.js';

export interface InputFile {
  /** For messages, and for its extension. */
  name: string;
  bytes: AsyncIterable<Buffer>;
  /** Only a regular file has a size and can be read again. */
  size?: number;
  again?: () => AsyncIterable<Buffer>;
}

const FORMATS = new Map<string, ReadOptions['format']>([
  ['.csv', 'csv'],
  ['.tsv', 'tsv'],
  ['.json', 'json'],
  ['.jsonl', 'json'],
  ['.ndjson', 'json'],
  ['.geojson', 'json'],
  ['.gpx', 'gpx'],
]);

/** A table may start with `<` too, as in `<DATE>,<TIME>`. */
const XML_START = /^<(?:\?xml|gpx\s|!--)/;
const XML_START_LENGTH = 5;

const TABLE_OPTIONS = ['delimiter', 'decimal', 'dates', 'headerLine', 'columns', 'text', 'number'] as const;

/** Standard input when the path is absent or `-`. */
export async function openInput(path?: string): Promise<InputFile> {
  if (path === undefined || path === '-') return { name: 'standard input', bytes: process.stdin };
  const stats = await stat(path).catch((error: NodeJS.ErrnoException) => {
    throw new Error(`cannot read ${path}: ${error.code === 'ENOENT' ? 'no such file' : error.message}`);
  });
  if (stats.isDirectory()) throw new Error(`cannot read ${path}: it is a directory`);
  // Opened on first use: a stream that fails before anyone listens would end the process.
  async function* read(): AsyncGenerator<Buffer> {
    yield* createReadStream(path as string);
  }
  return { name: path, bytes: read(), ...(stats.isFile() && { size: stats.size, again: read }) };
}

/** Batches of events and bad rows, in the order of the input, as soon as their bytes have come. */
export async function* readEvents(
  input: InputFile,
  options: ReadOptions,
  note: Note,
): AsyncGenerator<ReadResult[]> {
  // A table is decoded twice, and either pass may be the first to come upon a guess.
  let guessed = false;
  const decode = (bytes: AsyncIterable<Buffer>): AsyncIterable<string> =>
    decodeText(bytes, options.encoding, (guess) => {
      if (!guessed) note(guess);
      guessed = true;
    });
  const { head, all } = await lookAhead(decode(input.bytes), (chunks) => {
    if (!/\S/.test(chunks.at(-1) ?? '')) return false;
    const start = chunks.join('').trimStart();
    return start[0] !== '<' || start.length >= XML_START_LENGTH;
  });
  const extension = extname(input.name.toLowerCase().replace(/\.gz$/, ''));
  const format = options.format ?? FORMATS.get(extension) ?? formatOf(head.join('').trimStart());
  if (format === 'json' || format === 'gpx') {
    if (TABLE_OPTIONS.some((option) => options[option] !== undefined))
      note(`the input is ${format.toUpperCase()}: the flags for tables have no effect`);
    yield* format === 'json' ? readJson(all, options, note) : readGpx(all, options.each);
  } else {
    if (options.each !== undefined) note('the input is a table, which --each does not apply to');
    const { again } = input;
    const delimiter = options.delimiter ?? (options.format === 'tsv' ? '\t' : undefined);
    yield* readTable(all, again && (() => decode(again())), { ...options, format, delimiter }, note);
  }
}

/** Undefined for what may be a table. */
function formatOf(start: string): ReadOptions['format'] {
  if (['{', '[', '\x1e'].includes(start[0])) return 'json';
  return XML_START.test(start) ? 'gpx' : undefined;
}
