import type { Axis, Scalar } from '../filter/box.js';
import { AttributeScanner, AxisReader } from './attribute-scanner.js';
import { type Facet, type FacetValue, facetName, parseFacet } from './facet.js';
import { readNumber } from './json-number.js';
import { cachedString, decodeString, skipSpace, skipString, skipValue } from './json-syntax.js';
import { newFloats, newSpans } from './slab.js';

const QUOTE = 0x22;
const NINE = 0x39;
const LOWER_T = 0x74;
const LOWER_F = 0x66;
const LOWER_N = 0x6e;
const OPEN_BRACKET = 0x5b;
const INTEGER = /^-?\d+$/;
const NO_AXES: readonly Axis[] = [];
const NO_COLUMNS: Float64Array[] = [];

/**
 * Events as the UTF-8 JSON they arrived in. Attributes are read from the bytes when first asked for,
 * and kept, since several indexes look at one block. Callers must not change what they are given.
 */
export class EventBlock {
  readonly count: number;
  /** The axes read so far, and their columns. */
  private axes = NO_AXES;
  private columns = NO_COLUMNS;
  /** Where the value of one attribute starts in each row, or 0, if the frame's scan has noted that. */
  keyStarts: { readonly attribute: string; readonly starts: readonly number[] } | undefined;
  private texts: (string | undefined)[] | undefined;
  private facetColumns: Map<string, FacetValue[]> | undefined;

  /** `spans` holds each event's start and end in `bytes`. */
  constructor(
    readonly bytes: Buffer,
    readonly spans: Uint32Array,
  ) {
    this.count = spans.length >> 1;
  }

  static fromTexts(texts: readonly string[]): EventBlock {
    const spans = newSpans(texts.length);
    const joined = texts.join(',');
    const bytes = Buffer.from(joined);
    const ascii = bytes.length === joined.length;
    for (let row = 0, offset = 0; row < texts.length; row++) {
      spans[2 * row] = offset;
      offset += ascii ? texts[row].length : Buffer.byteLength(texts[row]);
      spans[2 * row + 1] = offset++;
    }
    return new EventBlock(bytes, spans);
  }

  /** A block whose coordinates on `axes` are known already: `values` holds them event by event. */
  static withNumbers(
    bytes: Buffer,
    spans: Uint32Array,
    axes: readonly Axis[],
    values: Float64Array,
  ): EventBlock {
    const block = new EventBlock(bytes, spans);
    block.axes = axes;
    block.columns = axes.map((_, i) => {
      const column = newFloats(block.count);
      for (let row = 0; row < column.length; row++) column[row] = values[row * axes.length + i];
      return column;
    });
    return block;
  }

  /** The axes that have been read. `numbers` has their columns at no cost. */
  get knownAxes(): readonly Axis[] {
    return this.axes;
  }

  /** Takes columns that another broker has read from the same events. */
  adopt(axes: readonly Axis[], columns: Float64Array[]): void {
    this.axes = axes;
    this.columns = columns;
  }

  text(row: number): string {
    return this.bytes.toString('utf8', this.spans[2 * row], this.spans[2 * row + 1]);
  }

  /** As `text`, but all who ask get the same string, so the store and the views hold one. */
  sharedText(row: number): string {
    this.texts ??= new Array(this.count).fill(undefined);
    this.texts[row] ??= this.text(row);
    return this.texts[row];
  }

  /** In each row, a string's value or a number's canonical text; an integer beyond 2^53 digit for digit. */
  keys(attribute: string): (string | undefined)[] {
    const scanner = AttributeScanner.of([attribute]);
    const keys = new Array<string | undefined>(this.count);
    const starts = this.keyStarts?.attribute === attribute ? this.keyStarts.starts : undefined;
    for (let row = 0; row < this.count; row++)
      keys[row] = keyAt(this.bytes, starts ? starts[row] : this.find(scanner, row));
    return keys;
  }

  /** One column for each axis, with NaN where the attribute is missing or of another type. */
  numbers(axes: readonly Axis[]): Float64Array[] {
    if (axes === this.axes) return this.columns;
    if (this.axes.length === 0) {
      this.columns = this.read(axes);
      this.axes = axes;
      return this.columns;
    }
    const places = axes.map((axis) => this.placeOf(axis));
    if (!places.includes(-1)) return places.map((place) => this.columns[place]);
    const missing = axes.filter((_, i) => places[i] < 0);
    let next = this.axes.length;
    this.columns = this.columns.concat(this.read(missing.length === axes.length ? axes : missing));
    this.axes = this.axes.concat(missing);
    return places.map((place) => this.columns[place < 0 ? next++ : place]);
  }

  /** The attribute in every row, where it is a string, a number or a boolean. */
  scalars(attribute: string): (Scalar | undefined)[] {
    return this.facet(facetName('value', attribute)) as (Scalar | undefined)[];
  }

  /** The facet with this name in every row. */
  facet(name: string): FacetValue[] {
    this.facetColumns ??= new Map();
    let column = this.facetColumns.get(name);
    if (column === undefined) {
      column = this.readFacet(parseFacet(name));
      this.facetColumns.set(name, column);
    }
    return column;
  }

  private readFacet(facet: Facet): FacetValue[] {
    if (facet.kind === 'prefix') {
      return this.scalars(facet.attribute).map((value) =>
        typeof value === 'string' ? value.slice(0, facet.length) : undefined,
      );
    }
    const scanner = AttributeScanner.of([facet.attribute]);
    const column = new Array<FacetValue>(this.count);
    for (let row = 0; row < this.count; row++) {
      if (facet.kind === 'value') column[row] = this.scalar(scanner, row);
      else column[row] = facet.kind === 'exists' ? this.exists(scanner, row) : this.elements(scanner, row);
    }
    return column;
  }

  private placeOf({ attribute, kind }: Axis): number {
    return this.axes.findIndex((axis) => axis.attribute === attribute && axis.kind === kind);
  }

  private startOf(row: number): number {
    return skipSpace(this.bytes, this.spans[2 * row]);
  }

  private read(axes: readonly Axis[]): Float64Array[] {
    if (axes.length === 0) return NO_COLUMNS;
    const reader = AxisReader.of(axes);
    const { values } = reader;
    const columns = axes.map(() => newFloats(this.count));
    for (let row = 0; row < this.count; row++) {
      reader.read(this.bytes, this.startOf(row), values, 0);
      for (let i = 0; i < columns.length; i++) columns[i][row] = values[i];
    }
    return columns;
  }

  /** Where the scanner's one attribute starts in a row, or -1. */
  private find(scanner: AttributeScanner, row: number): number {
    scanner.scan(this.bytes, this.startOf(row));
    return scanner.starts[0];
  }

  private exists(scanner: AttributeScanner, row: number): boolean {
    const start = this.find(scanner, row);
    return start >= 0 && this.bytes[start] !== LOWER_N;
  }

  /** The strings, numbers and booleans of an array. */
  private elements(scanner: AttributeScanner, row: number): Scalar[] | undefined {
    const { bytes } = this;
    const start = this.find(scanner, row);
    if (start < 0 || bytes[start] !== OPEN_BRACKET) return undefined;
    const elements: unknown[] = JSON.parse(bytes.toString('utf8', start, skipValue(bytes, start)));
    return elements.filter((element): element is Scalar => typeof element !== 'object');
  }

  private scalar(scanner: AttributeScanner, row: number): Scalar | undefined {
    const { bytes } = this;
    const start = this.find(scanner, row);
    if (start < 0) return undefined;
    if (bytes[start] === QUOTE) return cachedString(bytes, start, skipString(bytes, start));
    if (bytes[start] === LOWER_T || bytes[start] === LOWER_F) return bytes[start] === LOWER_T;
    return Number.isNaN(scanner.numbers[0]) ? undefined : scanner.numbers[0];
  }
}

const NUMBER = new Float64Array(1);

/** The key that the value at this offset stands for. No value is at 0 or below. */
function keyAt(bytes: Buffer, start: number): string | undefined {
  if (start <= 0) return undefined;
  if (bytes[start] === QUOTE) return decodeString(bytes, start, skipString(bytes, start));
  if (bytes[start] > NINE) return undefined;
  const end = readNumber(bytes, start, NUMBER, 0);
  if (Math.abs(NUMBER[0]) <= Number.MAX_SAFE_INTEGER) return String(NUMBER[0]);
  const digits = bytes.toString('latin1', start, end);
  return INTEGER.test(digits) ? digits : String(NUMBER[0]);
}
