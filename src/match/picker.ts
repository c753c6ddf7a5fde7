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

const pickers = new RecentMap<string, Picker>(512);

/** The paths that go on inside one member. */
interface Descent {
  readonly member: number;
  readonly picker: Picker;
  /** The slot here of each of the inner picker's paths. */
  readonly targets: readonly number[];
}

/**
 * Finds chosen attributes in an event's bytes, as `JSON.parse` and `readAttribute` would, and checks
 * the event's syntax on the way. The distinct paths given take the first slots, in order.
 */
export class Picker {
  /** By slot, after `pick`: the offset of the value, or -1. */
  readonly starts: Int32Array;
  /** By slot, after `pick`: the value if it is a number, else NaN. */
  readonly numbers: Float64Array;
  private readonly slots = new Map<string, number>();
  /** Slots by the hash of their name's bytes, with linear probing; -1 where free. */
  private readonly table: Int32Array;
  /** Slot `i` is named by these bytes from `nameOffsets[i]` to `nameOffsets[i + 1]`. */
  private readonly names: Buffer;
  private readonly nameOffsets: Int32Array;
  private readonly descents: Descent[] = [];

  /** Building a picker costs more than reading a small block, so they are shared. */
  static of(paths: readonly string[]): Picker {
    const key = paths.length === 1 && paths[0][0] !== '[' ? paths[0] : JSON.stringify(paths);
    let picker = pickers.get(key);
    if (picker === undefined) {
      picker = new Picker(paths);
      pickers.set(key, picker);
    }
    return picker;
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
      const picker = new Picker([...rests.keys()]);
      this.descents.push({ member: this.slotFor(head), picker, targets: [...rests.values()] });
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
  pick(bytes: Buffer, start: number): number {
    const { starts, numbers } = this;
    for (let slot = 0; slot < starts.length; slot++) {
      starts[slot] = -1;
      numbers[slot] = Number.NaN;
    }
    const end =
      bytes[start] === OPEN_BRACE ? this.pickMembers(bytes, start) : this.pickElements(bytes, start);
    if (this.descents.length > 0) this.descend(bytes);
    return end;
  }

  /** After `pick`: the value in a slot as milliseconds since 1970, or NaN. */
  instant(bytes: Buffer, slot: number): number {
    const start = this.starts[slot];
    if (start < 0 || bytes[start] !== QUOTE) return Number.NaN;
    return parseInstant(decodeString(bytes, start, skipString(bytes, start)));
  }

  /** The hot loop. Compact JSON and keys without escapes take no call but the one for the value. */
  private pickMembers(bytes: Buffer, start: number): number {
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
      at = this.pickValue(bytes, at, slot);
      if (bytes[at] !== COMMA) {
        if (bytes[at] !== CLOSE_BRACE) at = skipSpace(bytes, at);
        if (bytes[at] === CLOSE_BRACE) return at + 1;
        if (bytes[at] !== COMMA) throw syntaxError(bytes, at);
      }
      at++;
    }
  }

  private pickElements(bytes: Buffer, start: number): number {
    let index = 0;
    return forEachItem(bytes, start, (at) =>
      this.pickValue(bytes, at, this.slots.get(String(index++)) ?? -1),
    );
  }

  /** A repeated key overwrites its slot, so the last one counts. */
  private pickValue(bytes: Buffer, start: number, slot: number): number {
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
  private descend(bytes: Buffer): void {
    for (const { member, picker, targets } of this.descents) {
      const start = this.starts[member];
      if (start < 0 || (bytes[start] !== OPEN_BRACE && bytes[start] !== OPEN_BRACKET)) continue;
      picker.pick(bytes, start);
      for (let i = 0; i < targets.length; i++) {
        if (this.starts[targets[i]] >= 0) continue;
        this.starts[targets[i]] = picker.starts[i];
        this.numbers[targets[i]] = picker.numbers[i];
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
  private readonly picker: Picker;
  private readonly slots: number[];
  private readonly isTime: boolean[];

  /** Readers are kept by the identity of `axes`, which must not change afterwards. */
  static of(axes: readonly Axis[]): AxisReader {
    let reader = AxisReader.byAxes.get(axes);
    if (reader === undefined) {
      reader = new AxisReader(axes);
      AxisReader.byAxes.set(axes, reader);
    }
    return reader;
  }

  private constructor(axes: readonly Axis[]) {
    const paths = axes.map((axis) => axis.attribute);
    this.values = new Float64Array(axes.length);
    this.picker = Picker.of(paths);
    this.slots = paths.map((path) => this.picker.slotFor(path));
    this.isTime = axes.map((axis) => axis.kind === 'time');
  }

  /** Reads the event at `start` into `out`, from `index` on, and returns the offset after it. */
  read(bytes: Buffer, start: number, out: Float64Array, index: number): number {
    const { picker, slots, isTime } = this;
    const end = picker.pick(bytes, start);
    for (let i = 0; i < slots.length; i++) {
      if (isTime[i]) out[index + i] = picker.instant(bytes, slots[i]);
      else out[index + i] = picker.numbers[slots[i]];
    }
    return end;
  }
}
