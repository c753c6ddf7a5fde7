/** Turns untrusted CBOR (RFC 8949) into JSON bytes in one pass that checks it and builds no objects. */

import { grown, viewOf } from '../core/bytes.js';
import { SCALAR_TAGS } from './cbor-tags.js';
import { RangecastError } from './errors.js';
import { FLOAT_ROOM, writeFloat } from './float-digits.js';
import { numberText } from './json.js';
import { FLAWS, type Flaw, MAX_DEPTH, nonFinite } from './values.js';

const UNSIGNED = 0;
const NEGATIVE = 1;
const BYTES = 2;
const TEXT = 3;
const ARRAY = 4;
const MAP = 5;
const TAG = 6;
const INDEFINITE = 31;
/** The length of an item that runs until a break. */
const OPEN_ENDED = -1;
const SHORT_TEXT = 0x60;
const UNDEFINED = 0xf7;
const FLOAT_16 = 0xf9;
const FLOAT_32 = 0xfa;
const FLOAT_64 = 0xfb;
const BREAK = 0xff;
const LITERALS = ['false', 'true', 'null'];
const FALSE = 0xf4;

const STRING_REFERENCE = 25;
const STRING_NAMESPACE = 256;
const SHAREABLE = 28;
const SHARED_REFERENCE = 29;
/** The records of `cbor-x`. The first of a kind lists its keys, and gives the tag of the later ones. */
const RECORD_DEFINITION = 0xdfff;
/** A set, a map that is to stay one, and "this is CBOR". */
const HINTS = [258, 259, 55799];

const QUOTE = 0x22;
const COMMA = 0x2c;
const MINUS = 0x2d;
const ZERO = 0x30;
const COLON = 0x3a;
const OPEN_BRACKET = 0x5b;
const BACKSLASH = 0x5c;
const CLOSE_BRACKET = 0x5d;
const OPEN_BRACE = 0x7b;
const CLOSE_BRACE = 0x7d;
/** By ASCII code: how JSON spells it inside a string. */
const SPELLINGS = Array.from({ length: 0x80 }, (_, code) =>
  JSON.stringify(String.fromCharCode(code)).slice(1, -1),
);
const LONGEST_ESCAPE = 6;
/** Enough for a number or a short key, with the punctuation around it. */
const ITEM_ROOM = FLOAT_ROOM + 8;

/** References may repeat this many bytes for each byte of the input, up to a limit. */
const REPEATS_PER_BYTE = 64;
const MAX_REPEATED_BYTES = 16 * 2 ** 20;
/** A tag may cost a hundred times as much as a plain item. */
const MAX_TAGS = 2 ** 20;
const MAX_OPEN_TAGS = 2 * MAX_DEPTH;
const MAX_NAME_BYTES = 200;
/** The most levels that a flaw's path names. */
export const NAMED_LEVELS = 16;

/** Where in the input a flaw is. Valid only during the call that gets it. */
export interface FlawPlace {
  /** The index in the outermost array, or 0 if the input is no array. */
  readonly outermostIndex: number;
  /** The keys and indexes that lead there. */
  path(): string[];
}

/** Gives the JSON text to write for a well-formed value that JSON cannot hold, or throws. */
export type Substitute = (flaw: Flaw, place: FlawPlace) => string;

const encoder = new TextEncoder();
const utf8 = new TextDecoder('utf-8', { ignoreBOM: true });
/** Shared by all calls. An input that needs more gets a larger buffer, which is not kept. */
const SCRATCH = new Uint8Array(256 * 1024);
const SCRATCH_VIEW = viewOf(SCRATCH);
/** At each level: where the present key starts in the output, or the complement of the present index. */
const TRAIL: number[] = [];
const FLOAT = new DataView(new ArrayBuffer(8));

/**
 * The result is valid until the next call.
 * @throws RangecastError `bad_frame` unless the input is one well-formed item, `too_deep` or `too_large`.
 */
export function cborToJson(bytes: Uint8Array, maxNesting: number, substitute: Substitute): Uint8Array {
  return new CborTranscoder(bytes, maxNesting, substitute).run();
}

class CborTranscoder implements FlawPlace {
  private readonly view: DataView;
  private at = 0;
  private out = SCRATCH;
  private outView = SCRATCH_VIEW;
  private o = 0;
  private depth = 0;
  private tags = 0;
  private openTags = 0;
  private flaws = 0;
  /** Above 0 while the output is still to be moved or replaced, so that nothing may point into it. */
  private drafts = 0;
  /** What references name. Strings and the keys of records are places in the input, shared values spans of the output. */
  private strings: number[] | undefined;
  private records: Map<number, number[]> | undefined;
  private shared: ([start: number, end: number] | undefined)[] | undefined;
  private repeated = 0;

  constructor(
    private readonly bytes: Uint8Array,
    private readonly maxNesting: number,
    private readonly substitute: Substitute,
  ) {
    this.view = viewOf(bytes);
  }

  run(): Uint8Array {
    this.item();
    if (this.at < this.bytes.length) this.refuse('bytes follow the message');
    return this.out.subarray(0, this.o);
  }

  get outermostIndex(): number {
    return this.depth > 0 && TRAIL[0] < 0 ? ~TRAIL[0] : 0;
  }

  path(): string[] {
    return TRAIL.slice(0, Math.min(this.depth, NAMED_LEVELS)).map((step) => {
      if (step < 0) return String(~step);
      const start = utf8.decode(this.out.subarray(step, Math.min(step + MAX_NAME_BYTES, this.o)));
      return /^"((?:[^"\\]|\\.)*)/.exec(start)?.[1] ?? '';
    });
  }

  private item(): void {
    this.reserve(ITEM_ROOM);
    const { at, bytes } = this;
    if (at >= bytes.length) this.refuse('it ends early');
    const head = bytes[at];
    const major = head >> 5;
    if (head === FLOAT_64) this.float(this.view, this.take(9) + 1);
    else if (major <= NEGATIVE) this.integer(head);
    else if (major === MAP) this.map(this.argument());
    else if (major === TEXT) this.text();
    else if (major === ARRAY) this.array(this.argument());
    else if (major === TAG) this.tag(this.argument());
    else if (major === BYTES) {
      this.byteString();
      this.flaw(FLAWS.bytes);
    } else this.simple(head);
  }

  /** Steps over so many bytes, and returns where they start. */
  private take(count: number): number {
    const { at } = this;
    if (count > this.bytes.length - at) this.refuse('it ends early');
    this.at = at + count;
    return at;
  }

  /** Steps over a head, and returns its number. One beyond 2^53 is rounded. */
  private argument(): number {
    const { view } = this;
    const head = this.bytes[this.take(1)];
    const info = head & 31;
    if (info < 24) return info;
    if (info === 24) return view.getUint8(this.take(1));
    if (info === 25) return view.getUint16(this.take(2));
    if (info === 26) return view.getUint32(this.take(4));
    if (info === 27) return view.getUint32(this.take(4)) * 2 ** 32 + view.getUint32(this.take(4));
    return info === INDEFINITE && head >> 5 >= BYTES && head >> 5 <= MAP
      ? OPEN_ENDED
      : this.refuse('a reserved code');
  }

  /** Whether a container of this length has no item at this index. It steps over a break. */
  private ends(length: number, index: number): boolean {
    if (length !== OPEN_ENDED) return index >= length;
    if (this.bytes[this.at] !== BREAK) return false;
    this.at++;
    return true;
  }

  private integer(head: number): void {
    const { at, out } = this;
    const negative = head >> 5 === NEGATIVE;
    if ((head & 31) === 27) {
      this.take(9);
      const size = this.view.getUint32(at + 1) * 2 ** 32 + this.view.getUint32(at + 5);
      FLOAT.setFloat64(0, negative ? -1 - size : size);
      const end = writeFloat(FLOAT, 0, this.outView, this.o);
      if (end >= 0) this.o = end;
      else this.ascii(String(negative ? ~this.view.getBigUint64(at + 1) : this.view.getBigUint64(at + 1)));
      return;
    }
    const size = this.argument() + (negative ? 1 : 0);
    if (negative) out[this.o++] = MINUS;
    if (size > 0x7fffffff) {
      FLOAT.setFloat64(0, size);
      this.float(FLOAT, 0);
      return;
    }
    const start = this.o;
    let end = start + 1;
    for (let bound = 10; bound <= size; bound *= 10) end++;
    for (let o = end - 1, rest = size | 0; o >= start; o--, rest = (rest / 10) | 0)
      out[o] = ZERO + (rest % 10);
    this.o = end;
  }

  private float(from: DataView, at: number): void {
    const end = writeFloat(from, at, this.outView, this.o);
    if (end >= 0) this.o = end;
    else if (Number.isFinite(from.getFloat64(at))) this.ascii(numberText(from.getFloat64(at)));
    else this.flaw(nonFinite(from.getFloat64(at)));
  }

  private simple(head: number): void {
    const { view } = this;
    if (head === FLOAT_16 || head === FLOAT_32) {
      if (head === FLOAT_32) FLOAT.setFloat64(0, view.getFloat32(this.take(5) + 1));
      else FLOAT.setFloat64(0, halfFloat(view.getUint16(this.take(3) + 1)));
      this.float(FLOAT, 0);
      return;
    }
    if (head < FALSE || head > UNDEFINED)
      this.refuse(head === BREAK ? 'a stray break' : 'an unassigned simple value');
    this.at++;
    if (head === UNDEFINED) this.flaw(FLAWS.undefined);
    else this.ascii(LITERALS[head - FALSE]);
  }

  private text(): void {
    const length = this.stringLength();
    const start = this.o;
    let valid = true;
    this.out[this.o++] = QUOTE;
    if (length !== OPEN_ENDED) valid = this.characters(length);
    else while (!this.ends(OPEN_ENDED, 0)) valid = this.characters(this.lengthOf(TEXT)) && valid;
    this.out[this.o++] = QUOTE;
    if (valid) return;
    this.o = start;
    this.flaw(FLAWS.notUtf8);
  }

  /** In a namespace, each string that is longer than a reference to it gets the next number. */
  private stringLength(): number {
    const { at, strings } = this;
    const length = this.argument();
    if (strings === undefined) return length;
    const next = strings.length;
    if (length >= (next < 24 ? 3 : next < 256 ? 4 : next < 65_536 ? 5 : 7)) strings.push(at);
    return length;
  }

  /** Copies text with JSON's escapes. False if it is not UTF-8. */
  private characters(length: number): boolean {
    let at = this.take(length);
    this.reserve(length + 8);
    const { bytes, at: end } = this;
    let { out, o } = this;
    while (at < end) {
      const byte = bytes[at];
      if (byte >= 0x80) {
        const next = characterEnd(bytes, at, end);
        if (next < 0) return false;
        while (at < next) out[o++] = bytes[at++];
      } else if (byte >= 0x20 && byte !== QUOTE && byte !== BACKSLASH) out[o++] = bytes[at++];
      else {
        this.o = o;
        this.reserve(end - at++ + LONGEST_ESCAPE + 8);
        this.ascii(SPELLINGS[byte]);
        ({ out, o } = this);
      }
    }
    this.o = o;
    return true;
  }

  /** Steps over a byte string, and returns its bytes unless it comes in chunks. */
  private byteString(): Uint8Array | undefined {
    const length = this.stringLength();
    if (length !== OPEN_ENDED) return this.bytes.subarray(this.take(length), this.at);
    while (!this.ends(OPEN_ENDED, 0)) this.take(this.lengthOf(BYTES));
    return undefined;
  }

  private array(length: number): void {
    const level = this.open(OPEN_BRACKET);
    for (let i = 0; !this.ends(length, i); i++) {
      TRAIL[level] = ~i;
      this.item();
      this.out[this.o++] = COMMA;
    }
    this.close(CLOSE_BRACKET);
  }

  private map(length: number): void {
    const level = this.open(OPEN_BRACE);
    for (let i = 0; !this.ends(length, i); i++) {
      TRAIL[level] = this.o;
      if (!this.plainKey()) this.key();
      this.value(level);
    }
    this.close(CLOSE_BRACE);
  }

  /** Copies a key of short, plain ASCII, as nearly all are. Otherwise it changes nothing. */
  private plainKey(): boolean {
    this.reserve(ITEM_ROOM);
    const { bytes, out } = this;
    let { at, o } = this;
    if (at >= bytes.length || this.strings !== undefined) return false;
    const length = bytes[at++] - SHORT_TEXT;
    const end = at + length;
    if (length < 0 || length >= 24 || end > bytes.length) return false;
    out[o++] = QUOTE;
    for (; at < end; at++) {
      const byte = bytes[at];
      if (byte < 0x20 || byte >= 0x80 || byte === QUOTE || byte === BACKSLASH) return false;
      out[o++] = byte;
    }
    out[o++] = QUOTE;
    this.at = at;
    this.o = o;
    return true;
  }

  /** A number, a boolean or null becomes text, as in Python's `json`. */
  private key(): void {
    const { flaws } = this;
    const start = this.draft();
    if (this.flaws > flaws) {
      this.o = start;
      this.ascii('""');
    }
    const { out } = this;
    if (out[start] === QUOTE) return;
    if (out[start] === OPEN_BRACE || out[start] === OPEN_BRACKET) this.refuse('a key is not a scalar');
    out.copyWithin(start + 1, start, this.o++);
    out[start] = QUOTE;
    out[this.o++] = QUOTE;
  }

  /** Follows a key. A member that is `undefined` is left out. */
  private value(level: number): void {
    this.out[this.o++] = COLON;
    if (this.bytes[this.at] === UNDEFINED) {
      this.at++;
      this.o = TRAIL[level];
      return;
    }
    this.item();
    this.out[this.o++] = COMMA;
  }

  /** Returns the container's level. */
  private open(opener: number): number {
    if (this.depth >= this.maxNesting)
      throw new RangecastError('too_deep', `The frame is nested beyond ${this.maxNesting} levels.`);
    this.out[this.o++] = opener;
    return this.depth++;
  }

  /** Each item has left a comma. */
  private close(closer: number): void {
    this.reserve(8);
    if (this.out[this.o - 1] === COMMA) this.o--;
    this.out[this.o++] = closer;
    this.depth--;
  }

  private tag(tag: number): void {
    if (++this.tags > MAX_TAGS)
      throw new RangecastError('too_many', `The frame has more than ${MAX_TAGS} tags.`);
    if (++this.openTags > MAX_OPEN_TAGS) this.refuse('a chain of tags');
    const keys = this.records?.get(tag);
    if (keys !== undefined) this.record(keys, this.lengthOf(ARRAY));
    else if (tag === RECORD_DEFINITION) this.defineRecord();
    else if (tag === STRING_REFERENCE) this.repeatString(this.strings?.[this.lengthOf(UNSIGNED)]);
    else if (tag === SHARED_REFERENCE) this.repeatShared();
    else if (tag === SHAREABLE) this.share();
    else if (tag === STRING_NAMESPACE) {
      const outer = this.strings;
      this.strings = [];
      this.item();
      this.strings = outer;
    } else if (HINTS.includes(tag)) this.item();
    else this.scalar(tag);
    this.openTags--;
  }

  /** The number in the next head, which must be of this major type. */
  private lengthOf(major: number): number {
    const fits = this.bytes[this.at] >> 5 === major;
    const length = this.argument();
    return fits && length !== OPEN_ENDED ? length : this.refuse('an item of the wrong kind');
  }

  private scalar(tag: number): void {
    const start = this.o;
    const content = this.bytes[this.at] >> 5 === BYTES ? this.byteString() : this.textFrom(this.draft());
    const known = SCALAR_TAGS.get(tag);
    const text = content === undefined ? undefined : known?.spell(content);
    this.o = start;
    if (text === undefined) this.flaw(badTag(tag, known?.takes));
    else {
      this.reserve(3 * text.length + 8);
      this.o += encoder.encodeInto(text, this.out.subarray(start)).written;
    }
  }

  private textFrom(start: number): string {
    // Tags within tags read the same output again.
    if (this.drafts > 0) this.countRepeat(this.o - start);
    return utf8.decode(this.out.subarray(start, this.o));
  }

  /** Writes the next item for the caller to change, and returns where it starts. */
  private draft(): number {
    const start = this.o;
    this.drafts++;
    this.item();
    this.drafts--;
    return start;
  }

  private defineRecord(): void {
    const length = this.lengthOf(ARRAY);
    const tag = this.lengthOf(UNSIGNED);
    const keys: number[] = [];
    for (let count = this.lengthOf(ARRAY); count > 0; count--) {
      keys.push(this.at);
      this.take(this.lengthOf(TEXT));
    }
    this.records ??= new Map();
    this.records.set(tag, keys);
    this.record(keys, length - 2);
  }

  private record(keys: readonly number[], length: number): void {
    if (length !== keys.length) this.refuse('a record whose values do not fit its keys');
    const level = this.open(OPEN_BRACE);
    for (const key of keys) {
      TRAIL[level] = this.o;
      this.repeatString(key, true);
      this.value(level);
    }
    this.close(CLOSE_BRACE);
  }

  private repeatString(place: number | undefined, asKey = false): void {
    if (place === undefined) this.refuse('a reference to no string');
    const { at, strings } = this;
    this.at = place;
    this.strings = undefined;
    if (asKey) this.key();
    else this.item();
    this.countRepeat(this.at - place);
    this.at = at;
    this.strings = strings;
  }

  private share(): void {
    this.shared ??= [];
    const { o: start, flaws } = this;
    const index = this.shared.push(undefined) - 1;
    this.item();
    if (this.drafts === 0 && this.flaws === flaws) this.shared[index] = [start, this.o];
  }

  private repeatShared(): void {
    const span = this.shared?.[this.lengthOf(UNSIGNED)];
    if (span === undefined) {
      this.flaw(FLAWS.reference);
      return;
    }
    const [start, end] = span;
    this.countRepeat(end - start);
    this.reserve(end - start + 8);
    this.out.copyWithin(this.o, start, end);
    this.o += end - start;
  }

  private countRepeat(bytes: number): void {
    const limit = Math.min(REPEATS_PER_BYTE * this.bytes.length, MAX_REPEATED_BYTES);
    this.repeated += bytes;
    if (this.repeated > limit)
      throw new RangecastError('too_large', `The references in this frame repeat more than ${limit} bytes.`);
  }

  private flaw(flaw: Flaw): void {
    this.flaws++;
    this.ascii(this.substitute(flaw, this));
  }

  private ascii(text: string): void {
    this.reserve(text.length + 8);
    for (let i = 0; i < text.length; i++) this.out[this.o++] = text.charCodeAt(i);
  }

  /** Whoever writes leaves a few bytes over, for the punctuation that follows. */
  private reserve(more: number): void {
    if (this.o + more <= this.out.length) return;
    this.out = grown(this.out, Math.max(this.o + more, 2 * this.out.length));
    this.outView = viewOf(this.out);
  }

  private refuse(cause: string): never {
    throw new RangecastError('bad_frame', `The frame is not acceptable CBOR: ${cause} at byte ${this.at}.`);
  }
}

function badTag(tag: number, takes: string | undefined): Flaw {
  return takes === undefined
    ? { what: `a value with CBOR tag ${tag}`, remedy: 'Send it as text, a number, an array or a map.' }
    : { what: `a malformed value with CBOR tag ${tag}`, remedy: `That tag takes ${takes}.` };
}

function halfFloat(bits: number): number {
  const exponent = (bits >> 10) & 31;
  const fraction = bits & 1023;
  const special = fraction === 0 ? Infinity : Number.NaN;
  const size = exponent === 31 ? special : (exponent ? 1024 + fraction : 2 * fraction) * 2 ** (exponent - 25);
  return bits >> 15 ? -size : size;
}

/** The end of the character of several bytes at `at`, or -1 unless it is one that UTF-8 allows (RFC 3629 §4). */
function characterEnd(bytes: Uint8Array, at: number, end: number): number {
  const first = bytes[at];
  const next = at + (first < 0xe0 ? 2 : first < 0xf0 ? 3 : 4);
  if (first < 0xc2 || first > 0xf4 || next > end) return -1;
  const lowest = first === 0xe0 ? 0xa0 : first === 0xf0 ? 0x90 : 0x80;
  const highest = first === 0xed ? 0x9f : first === 0xf4 ? 0x8f : 0xbf;
  if (bytes[at + 1] < lowest || bytes[at + 1] > highest) return -1;
  for (let i = at + 2; i < next; i++) if (bytes[i] >> 6 !== 2) return -1;
  return next;
}
