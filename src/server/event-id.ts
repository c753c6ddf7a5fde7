/** The ids of server-sent events. Each is a whole cursor, so that any broker can resume from it. */

import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { ClientCursor } from '../client/subscribe/cursor.js';
import { hashText } from '../core/hash.js';
import { RangecastError } from '../protocol/errors.js';
import type { Cursor } from '../protocol/messages.js';
import { isRecord } from '../protocol/values.js';

/** Ends the last id of a subscription that has reached its `until`. */
export const END_MARK = '.end';

const MAX_CURSOR_BYTES = 1024 * 1024;
const DEFLATE = { windowBits: 13, memLevel: 4, chunkSize: 1024 };

/**
 * An id is the broker's last cursor, compressed, and then `.SOURCE_NUMBER` for each source that has got further
 * since. So an event costs no compression, and an id needs no escaping in a URL.
 */
export class EventIds {
  private cursor: ClientCursor;
  private base = '';
  private readonly raised = new Map<string, number>();

  constructor(
    private readonly stream: string,
    resumed?: Cursor,
  ) {
    this.cursor = ClientCursor.since(0);
    if (resumed !== undefined) this.replace(resumed);
  }

  /** Empty until there is a cursor. */
  get latest(): string {
    return this.base && this.without();
  }

  replace(cursor: Cursor): void {
    for (const [source, seq] of this.raised) this.cursor = this.cursor.raise(source, seq);
    this.raised.clear();
    this.cursor = this.cursor.replace(cursor);
    const json = JSON.stringify([hashText(this.stream), this.cursor.toCursor()]);
    this.base = deflateRawSync(json, DEFLATE).toString('base64url');
  }

  /** Moves past some events of a source, up to `last`. The id of each is the result followed by its number. */
  advance(source: string, last: number): string {
    this.raised.set(source, last);
    return this.base && `${this.without(source)}.${source}_`;
  }

  private without(omitted?: string): string {
    let id = this.base;
    for (const [source, seq] of this.raised) if (source !== omitted) id += `.${source}_${seq}`;
    return id;
  }
}

/** The broker checks the rest of the cursor. */
export function cursorOfId(id: string, stream: string): Cursor {
  const [base, ...steps] = (id.endsWith(END_MARK) ? id.slice(0, -END_MARK.length) : id).split('.');
  const [streamHash, cursor] = unpack(base);
  const raised = steps.map((step) => /^([a-z0-9-]+)_(\d+)$/.exec(step));
  if (!isRecord(cursor) || !isRecord(cursor.sources) || raised.includes(null))
    throw new RangecastError(
      'bad_cursor',
      'The id to resume from is damaged, or is not that of a server-sent event.',
    );
  if (streamHash !== hashText(stream))
    throw new RangecastError('bad_cursor', 'The id to resume from belongs to another stream.');
  const sources = new Map(Object.entries(cursor.sources as Cursor['sources']));
  for (const [, source, seq] of raised as RegExpExecArray[])
    sources.set(source, Math.max(Number(seq), sources.get(source) ?? 0));
  return { ...(cursor as unknown as Cursor), sources: Object.fromEntries(sources) };
}

function unpack(base: string): unknown[] {
  try {
    const json = inflateRawSync(Buffer.from(base, 'base64url'), { maxOutputLength: MAX_CURSOR_BYTES });
    return [JSON.parse(json.toString())].flat();
  } catch {
    return [];
  }
}
