import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { lookAhead } from './look-ahead.js';

const MAGIC = Buffer.from([0x1f, 0x8b]);

/** The bytes, uncompressed if they start as gzip does. */
export async function* gunzipped(bytes: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const { head, all } = await lookAhead(bytes, (chunks) => Buffer.concat(chunks).length >= MAGIC.length);
  // An error of either stream is thrown to whoever reads the last.
  yield* Buffer.concat(head, MAGIC.length).equals(MAGIC) ? pipeline(all, createGunzip(), () => {}) : all;
}

/** What is wrong with the input, if the error is zlib's. */
export function gzipFault(error: unknown): string | undefined {
  const { code } = error as NodeJS.ErrnoException;
  if (!code?.startsWith('Z_')) return undefined;
  return `the gzip data is ${code === 'Z_BUF_ERROR' ? 'cut short' : 'damaged'}`;
}
