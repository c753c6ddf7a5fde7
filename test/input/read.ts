import { type InputFile, openInput, readEvents } from '../../src/input/read-events.js';
import { InputError, type ReadOptions } from '../../src/input/reading.js';

export async function* inChunks(content: string | Buffer, size: number) {
  const bytes = Buffer.from(content);
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

export async function readSource(source: InputFile, options: ReadOptions = {}) {
  const result = { events: [], lines: [], bad: [], notes: [], fatal: undefined };
  try {
    for await (const batch of readEvents(source, options, (note) => result.notes.push(note))) {
      for (const entry of batch) {
        if (entry instanceof InputError) result.bad.push(entry.message);
        else {
          result.events.push(entry.event);
          result.lines.push(entry.line);
        }
      }
    }
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    result.fatal = error.message;
  }
  return result;
}

/** As a file with no extension. */
export function read(content: string | Buffer, options: ReadOptions = {}, chunkSize = 65536) {
  const again = () => inChunks(content, chunkSize);
  return readSource({ name: 'input', bytes: again(), again }, options);
}

/** As a pipe, which cannot be read twice. */
export function readPipe(content: string | Buffer, chunkSize: number, options: ReadOptions = {}) {
  return readSource({ name: 'standard input', bytes: inChunks(content, chunkSize) }, options);
}

export async function readFile(path: string, options: ReadOptions = {}) {
  return readSource(await openInput(path), options);
}

/** How many events had come out each time that the reader asked for more input. */
export async function eventsAfterEachChunk(chunks: string[], options: ReadOptions = {}) {
  const counts = [];
  let count = 0;
  async function* bytes() {
    for (const chunk of chunks) {
      yield Buffer.from(chunk);
      counts.push(count);
    }
  }
  for await (const batch of readEvents({ name: 'pipe', bytes: bytes() }, options, () => {}))
    count += batch.length;
  return counts;
}
