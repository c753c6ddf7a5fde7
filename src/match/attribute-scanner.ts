import { RecentMap } from '../core/recent-map.js';
import type { Axis } from '../filter/box.js';
import { parseInstant } from '../filter/time.js';
import { readNumber, skipNumber } from './json-number.js';
import {
  decodeString,
  forEachItem,
  skipColon,
  skipSpace,
  skipString,
  skipValue,
  syntaxError,
} from './json-syntax.js';

const SPACE = 0x20;
const QUOTE = 0x22;
const COMMA = 0x2c;
const MINUS = 0x2d;
const NINE = 0x39;
const COLON = 0x3a;
const BACKSLASH = 0x5c;
const OPEN_BRACKET = 0x5b;
const OPEN_BRACE = 0x7b;
const CLOSE_BRACE = 0x7d;

const scanners = new RecentMap<string, AttributeScanner>(512);

/** The paths that go on inside one member. */
interface NestedPaths {
  readonly member: number;
  readonly scanner: AttributeScanner;
  /** The slot here of each of the inner scanner's paths. */
  readonly targets: readonly number[];
}

/**
 * Finds chosen attributes in an event's bytes, as `JSON.parse` and `readAttribute` would, and checks
 * the event's syntax on the way. The distinct paths given take the first slots, in order.
 */
export class AttributeScanner {
  /** By slot, after `scan`: the offset of the value, or -1. */
  readonly starts: Int32Array;
  /** By slot, after `scan`: the value if it is a number, else NaN. */
  readonly numbers: Float64Array;
  private readonly slots = new Map<string, number>();
  /** Slots by the hash of their name's bytes, with linear probing; -1 where free. */
  private readonly table: Int32Array;
  /** Slot `i` is named by these bytes from `nameOffsets[i]` to `nameOffsets[i + 1]`. */
  private readonly names: Buffer;
  private readonly nameOffsets: Int32Array;
  private readonly nested: NestedPaths[] = [];

  /** Building a scanner costs more than reading a small block, so they are shared. */
  static of(paths: readonly string[]): AttributeScanner {
    const key = paths.length === 1 && paths[0][0] !== '[' ? paths[0] : JSON.stringify(paths);
    let scanner = scanners.get(key);
    if (scanner === undefined) {
      scanner = new AttributeScanner(paths);
      scanners.set(key, scanner);
    }
    return scanner;
  }

  private constructor(paths: readonly string[]) {
    for (const path of paths) this.slotFor(path);
    const inside = new Map<string, Map<string, number>>();
    for (const path of paths) {
      const dot = path.indexOf('.');
      if (dot < 0) continue;
      const head = path.slice(0, dot);
      inside.set(head, (inside.get(head) ?? new Map()).set(path.slice(dot + 1), this.slotFor(path)));
    }
    for (const [head, rests] of inside) {
      const scanner = new AttributeScanner([...rests.keys()]);
      this.nested.push({ member: this.slotFor(head), scanner, targets: [...rests.values()] });
    }
    const count = this.slots.size;
    this.starts = new Int32Array(count);
    this.numbers = new Float64Array(count);
    this.table = new Int32Array(64 << (32 - Math.clz32(count >> 3))).fill(-1);
    this.nameOffsets = new Int32Array(count + 1);
    const encoded = [...this.slots].map(([name, slot]) => this.enter(name, slot));
    this.names = Buffer.concat(encoded);
  }

  /** The slot of a path. */
  slotFor(name: string): number {
    if (!this.slots.has(name)) this.slots.set(name, this.slots.size);
    return this.slots.get(name) as number;
  }

  /** Reads the object or array at `start`, and returns the offset after it. */
  scan(bytes: Buffer, start: number): number {
    const { starts, numbers } = this;
    for (let slot = 0; slot < starts.length; slot++) {
      starts[slot] = -1;
      numbers[slot] = Number.NaN;
    }
    const end =
      bytes[start] === OPEN_BRACE ? this.scanMembers(bytes, start) : this.scanElements(bytes, start);
    if (this.nested.length > 0) this.scanNested(bytes);
    return end;
  }

  /** After `scan`: the value in a slot as milliseconds since 1970, or NaN. */
  instant(bytes: Buffer, slot: number): number {
    const start = this.starts[slot];
    if (start < 0 || bytes[start] !== QUOTE) return Number.NaN;
    return parseInstant(decodeString(bytes, start, skipString(bytes, start)));
  }

  /** The hot loop. Compact JSON and keys without escapes take no call but the one for the value. */
  private scanMembers(bytes: Buffer, start: number): number {
    const { table } = this;
    const mask = table.length - 1;
    let at = start + 1;
    if (bytes[at] !== QUOTE) {
      at = skipSpace(bytes, at);
      if (bytes[at] === CLOSE_BRACE) return at + 1;
    }
    for (;;) {
      if (bytes[at] !== QUOTE) {
        at = skipSpace(bytes, at);
        if (bytes[at] !== QUOTE) throw syntaxError(bytes, at);
      }
      const key = ++at;
      let hash = 0;
      let byte = bytes[at];
      for (; byte !== QUOTE && byte !== BACKSLASH && byte >= SPACE; byte = bytes[++at]) {
        hash = (hash * 31 + byte) & mask;
      }
      let slot = table[hash];
      if (byte === QUOTE) {
        while (slot >= 0 && !this.isNamed(slot, bytes, key, at)) {
          hash = (hash + 1) & mask;
          slot = table[hash];
        }
        at++;
      } else {
        at = skipString(bytes, key - 1);
        slot = this.slots.get(decodeString(bytes, key - 1, at)) ?? -1;
      }
      at = bytes[at] === COLON && bytes[at + 1] > SPACE ? at + 1 : skipColon(bytes, at);
      at = this.scanValue(bytes, at, slot);
      if (bytes[at] !== COMMA) {
        if (bytes[at] !== CLOSE_BRACE) at = skipSpace(bytes, at);
        if (bytes[at] === CLOSE_BRACE) return at + 1;
        if (bytes[at] !== COMMA) throw syntaxError(bytes, at);
      }
      at++;
    }
  }

  private scanElements(bytes: Buffer, start: number): number {
    let index = 0;
    return forEachItem(bytes, start, (at) =>
      this.scanValue(bytes, at, this.slots.get(String(index++)) ?? -1),
    );
  }

  /** A repeated key overwrites its slot, so the last one counts. */
  private scanValue(bytes: Buffer, start: number, slot: number): number {
    const byte = bytes[start];
    if (slot >= 0) this.starts[slot] = start;
    if (byte >= MINUS && byte <= NINE) {
      const end = slot >= 0 ? readNumber(bytes, start, this.numbers, slot) : skipNumber(bytes, start);
      if (end < 0) throw syntaxError(bytes, start);
      return end;
    }
    if (slot >= 0) this.numbers[slot] = Number.NaN;
    return byte === QUOTE ? skipString(bytes, start) : skipValue(bytes, start);
  }

  /** Runs once all members are known, so that a literal dotted key wins wherever it stands. */
  private scanNested(bytes: Buffer): void {
    for (const { member, scanner, targets } of this.nested) {
      const start = this.starts[member];
      if (start < 0 || (bytes[start] !== OPEN_BRACE && bytes[start] !== OPEN_BRACKET)) continue;
      scanner.scan(bytes, start);
      for (let i = 0; i < targets.length; i++) {
        if (this.starts[targets[i]] >= 0) continue;
        this.starts[targets[i]] = scanner.starts[i];
        this.numbers[targets[i]] = scanner.numbers[i];
      }
    }
  }

  private isNamed(slot: number, bytes: Buffer, start: number, end: number): boolean {
    const { names } = this;
    let offset = this.nameOffsets[slot];
    if (this.nameOffsets[slot + 1] - offset !== end - start) return false;
    for (let at = start; at < end; at++) if (bytes[at] !== names[offset++]) return false;
    return true;
  }

  private enter(name: string, slot: number): Buffer {
    const encoded = Buffer.from(name);
    this.nameOffsets[slot + 1] = this.nameOffsets[slot] + encoded.length;
    // A lone surrogate has no UTF-8 form, so only an escaped key can spell it.
    if (encoded.toString() !== name) return encoded;
    const mask = this.table.length - 1;
    let hash = encoded.reduce((sum, byte) => (sum * 31 + byte) & mask, 0);
    while (this.table[hash] >= 0) hash = (hash + 1) & mask;
    this.table[hash] = slot;
    return encoded;
  }
}

/** Reads events' coordinates on some axes. */
export class AxisReader {
  private static readonly byAxes = new WeakMap<readonly Axis[], AxisReader>();
  /** Room for one event's coordinates. */
  readonly values: Float64Array;
  private readonly scanner: AttributeScanner;
  private readonly slots: number[];
  private readonly isTime: boolean[];

  private readonly keySlot: number;
  /** The last reader of the same axes that finds a key too. */
  private keyed: AxisReader | undefined;

  /** Readers are kept by the identity of `axes`, which must not change afterwards. */
  static of(axes: readonly Axis[], key?: string): AxisReader {
    let reader = AxisReader.byAxes.get(axes);
    if (reader === undefined) {
      reader = new AxisReader(axes, undefined);
      AxisReader.byAxes.set(axes, reader);
    }
    if (key === undefined) return reader;
    if (reader.keyed?.key !== key) reader.keyed = new AxisReader(axes, key);
    return reader.keyed;
  }

  private constructor(
    axes: readonly Axis[],
    private readonly key: string | undefined,
  ) {
    const paths = axes.map((axis) => axis.attribute);
    this.values = new Float64Array(axes.length);
    this.scanner = AttributeScanner.of(key === undefined ? paths : [...paths, key]);
    this.slots = paths.map((path) => this.scanner.slotFor(path));
    this.keySlot = key === undefined ? 0 : this.scanner.slotFor(key);
    this.isTime = axes.map((axis) => axis.kind === 'time');
  }

  /** After `read`, for a reader with a key: the offset of its value, or 0. */
  get keyStart(): number {
    return Math.max(0, this.scanner.starts[this.keySlot]);
  }

  /** Reads the event at `start` into `out`, from `index` on, and returns the offset after it. */
  read(bytes: Buffer, start: number, out: Float64Array, index: number): number {
    const { scanner, slots, isTime } = this;
    const end = scanner.scan(bytes, start);
    for (let i = 0; i < slots.length; i++) {
      if (isTime[i]) out[index + i] = scanner.instant(bytes, slots[i]);
      else out[index + i] = scanner.numbers[slots[i]];
    }
    return end;
  }
}
