/** Cursors: as the client advances them, and as the opaque text that applications keep. */

import { RangecastError } from '../../protocol/errors.js';
import { parseJson, stringifyJson } from '../../protocol/json.js';
import type { Cursor } from '../../protocol/messages.js';

const PREFIX = 'rc1.';
/** Steps after which a chain is folded into a new base. */
const LONGEST_CHAIN = 64;

/**
 * An immutable cursor: a base and a short chain of raised numbers. Raising one costs a small
 * object, however many sources there are, so any event can name its own cursor later and only if asked.
 */
export class ClientCursor {
  private constructor(
    private readonly base: Cursor,
    private readonly previous?: ClientCursor,
    private readonly source = '',
    private readonly seq = 0,
    private readonly length = 0,
  ) {}

  /** A cursor before all events from this time on. */
  static since(time: number): ClientCursor {
    return new ClientCursor({ v: 1, time, floor: time, sources: {}, closed: [] });
  }

  static parse(text: string, stream: string): ClientCursor {
    const [owner, cursor] = decode(text) ?? [];
    if (cursor?.v !== 1 || typeof cursor.sources !== 'object' || cursor.sources === null) {
      throw new RangecastError('bad_cursor', 'The cursor is damaged, or is not from this client library.');
    }
    if (owner !== stream) {
      throw new RangecastError('bad_cursor', `The cursor belongs to stream ${JSON.stringify(owner)}.`);
    }
    return new ClientCursor(cursor);
  }

  raise(source: string, seq: number): ClientCursor {
    const from = this.length < LONGEST_CHAIN ? this : new ClientCursor(this.toCursor());
    return new ClientCursor(from.base, from, source, seq, from.length + 1);
  }

  /**
   * Takes the broker's cursor, with any fields that this library does not know, but moves no source's number back.
   * A source that it does not list is dropped: that is how stopped sources leave, and a broker that had forgotten
   * one would answer its name with a gap. It loses nothing, since the broker's cursor says what such a source owes.
   */
  replace(cursor: Cursor): ClientCursor {
    const own = this.numbers();
    const listed = Object.entries(cursor.sources);
    const sources = Object.fromEntries(listed.map(([id, seq]) => [id, Math.max(seq, own.get(id) ?? seq)]));
    return new ClientCursor({ ...cursor, sources });
  }

  toCursor(): Cursor {
    return { ...this.base, sources: Object.fromEntries(this.numbers()) };
  }

  toText(stream: string): string {
    const bytes = new TextEncoder().encode(stringifyJson([stream, this.toCursor()]));
    const base64 = btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(''));
    return PREFIX + base64.replaceAll('+', '-').replaceAll('/', '_').replaceAll('=', '');
  }

  private numbers(): Map<string, number> {
    const numbers = new Map(Object.entries(this.base.sources));
    for (let step: ClientCursor = this; step.previous; step = step.previous) {
      numbers.set(step.source, Math.max(step.seq, numbers.get(step.source) ?? step.seq));
    }
    return numbers;
  }
}

function decode(text: string): [stream: string, cursor: Cursor] | undefined {
  try {
    if (!text.startsWith(PREFIX)) return undefined;
    const binary = atob(text.slice(PREFIX.length).replaceAll('-', '+').replaceAll('_', '/'));
    const bytes = Uint8Array.from(binary, (letter) => letter.charCodeAt(0));
    const [stream, cursor] = parseJson(new TextDecoder().decode(bytes)) as [string, Cursor];
    return [stream, cursor];
  } catch {
    return undefined;
  }
}
