import type { EventBlock } from '../../match/event-block.js';
import { readNumber, skipNumber } from '../../match/json-number.js';
import {
  decodeString,
  forEachItem,
  skipColon,
  skipSpace,
  skipString,
  skipValue,
} from '../../match/json-syntax.js';

const MINUS = 0x2d;
const NINE = 0x39;
/** Wider events gain little, since the client's work is then in making the objects. */
const MAX_ATTRIBUTES = 64;

const byBlock = new WeakMap<EventBlock, EventRows>();

/**
 * A block's events as rows, if they differ only in their values. Each is read once, when a client is first sent it. A
 * row holds, for each attribute, its number or else where its JSON starts.
 */
export class EventRows {
  /** Every event so far has had the shape of the first, which has some numbers. */
  regular: boolean;
  readonly isNumber: boolean[] = [];
  readonly numberCount: number;
  /** The start of a `RowLayout`, up to the bracket that opens its cells. */
  readonly layout: string;
  readonly values: Float64Array;
  private readonly done: Uint8Array;
  /** The start and end of the first event's bytes before each value, and after the last. */
  private readonly gaps: number[] = [];
  /** For each attribute, its numbers if matching has read them already. */
  private readonly known: (Float64Array | undefined)[];

  static of(block: EventBlock, row: number): EventRows {
    const rows = byBlock.get(block) ?? new EventRows(block, row);
    byBlock.set(block, rows);
    return rows;
  }

  private constructor(
    private readonly block: EventBlock,
    first: number,
  ) {
    const { bytes, spans, count, knownAxes } = block;
    const names: string[] = [];
    let from = spans[2 * first];
    forEachItem(bytes, skipSpace(bytes, from), (at) => {
      const nameEnd = skipString(bytes, at);
      const start = skipColon(bytes, nameEnd);
      if (names.length <= MAX_ATTRIBUTES) {
        names.push(decodeString(bytes, at, nameEnd));
        this.isNumber.push(bytes[start] >= MINUS && bytes[start] <= NINE);
        this.gaps.push(from, start);
      }
      from = skipValue(bytes, start);
      return from;
    });
    this.gaps.push(from, spans[2 * first + 1]);
    this.numberCount = this.isNumber.filter(Boolean).length;
    this.regular =
      this.numberCount > 0 && names.length <= MAX_ATTRIBUTES && new Set(names).size === names.length;
    const kinds = this.isNumber.map((number) => (number ? 'n' : 'j')).join('');
    this.layout = `{"names":${JSON.stringify(names)},"kinds":"${kinds}","cells":[`;
    this.values = new Float64Array(this.regular ? count * names.length : 0);
    this.done = new Uint8Array(this.regular ? count : 0);
    const columns = block.numbers(knownAxes);
    this.known = names.map(
      (name) =>
        columns[knownAxes.findIndex(({ attribute, kind }) => attribute === name && kind === 'number')],
    );
  }

  /** Returns whether the block is still `regular`. */
  read(row: number): boolean {
    if (this.regular && this.done[row] === 0) {
      this.regular = this.parse(row);
      this.done[row] = 1;
    }
    return this.regular;
  }

  /** The event is valid JSON, so the same bytes between its values mean the same attributes. */
  private parse(row: number): boolean {
    const { gaps, isNumber, values, known } = this;
    const { bytes, spans } = this.block;
    const width = isNumber.length;
    let at = spans[2 * row];
    for (let i = 0; ; i++) {
      for (let from = gaps[2 * i], end = gaps[2 * i + 1]; from < end; )
        if (bytes[at++] !== bytes[from++]) return false;
      if (i === width) return true;
      const place = row * width + i;
      if (!isNumber[i]) {
        at = skipSpace(bytes, at);
        values[place] = at;
        at = skipValue(bytes, at);
        continue;
      }
      const column = known[i];
      if (column === undefined) at = readNumber(bytes, at, values, place);
      else {
        values[place] = column[row];
        at = skipNumber(bytes, at);
      }
      // A larger integer keeps its digits only as text.
      if (at < 0 || !(Math.abs(values[place]) <= Number.MAX_SAFE_INTEGER)) return false;
    }
  }
}
