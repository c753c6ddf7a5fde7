import type { Axis, Scalar } from '../filter/box.js';
import type { EventBlock } from './event-block.js';
import { isFacetOf } from './facet.js';
import { ListCodes } from './list-codes.js';
import { newFloats } from './slab.js';
import { ValueMap } from './value-map.js';

/** An axis, or a facet that is tested through the code of its value or of a list. Then `attribute` is the facet's name. */
export interface ColumnKey {
  readonly attribute: string;
  readonly kind: Axis['kind'] | 'code' | 'list';
}

/** A dimension in use, with its coordinate in each row of the block that is being matched. */
export interface IndexColumn extends ColumnKey {
  users: number;
  values: Float64Array;
  /** A row has several codes: of an array's elements, or of the lists that hold its value. */
  readonly several: boolean;
  /** For an array, in place of `values`: the codes in each row, each once. */
  elements: number[][] | undefined;
  /** For lists, in place of `values`. */
  readonly lists: ListCodes | undefined;
}

/** For a column that has several. */
export function codesIn({ lists, elements }: IndexColumn, row: number): readonly number[] {
  return lists === undefined ? (elements as number[][])[row] : lists.codesAt(row);
}

const UNLOADED = new Float64Array(0);

/** The dimensions that one index reads from events. */
export class Columns {
  readonly codes = new ValueCodes();
  private readonly all: IndexColumn[] = [];
  /** The same array until the set changes, because readers and blocks cache by its identity. */
  private knownAxes: readonly Axis[] | undefined;

  get size(): number {
    return this.all.length;
  }

  get axes(): readonly Axis[] {
    this.knownAxes ??= this.all.flatMap(({ attribute, kind }) =>
      kind === 'code' || kind === 'list' ? [] : { attribute, kind },
    );
    return this.knownAxes;
  }

  find(attribute: string, kind: ColumnKey['kind']): IndexColumn | undefined {
    for (const column of this.all) if (column.attribute === attribute && column.kind === kind) return column;
    return undefined;
  }

  acquire({ attribute, kind }: ColumnKey): IndexColumn {
    let column = this.find(attribute, kind);
    if (column === undefined) {
      const lists = kind === 'list' ? new ListCodes() : undefined;
      const several = kind === 'list' || (kind === 'code' && isFacetOf('elements', attribute));
      column = { attribute, kind, users: 0, values: UNLOADED, several, elements: undefined, lists };
      this.all.push(column);
      this.knownAxes = undefined;
    }
    column.users++;
    return column;
  }

  release(column: IndexColumn): void {
    if (--column.users > 0) return;
    this.all.splice(this.all.indexOf(column), 1);
    this.knownAxes = undefined;
  }

  load(block: EventBlock): void {
    const numbers = block.numbers(this.axes);
    let next = 0;
    for (const column of this.all) {
      if (column.kind === 'list') column.lists?.load(block.facet(column.attribute) as (Scalar | undefined)[]);
      else if (column.kind !== 'code') column.values = numbers[next++];
      else if (column.several) column.elements = this.encodeElements(block, column.attribute);
      else column.values = this.encode(block, column.attribute);
    }
  }

  /** Lets go of the block's memory. */
  unload(): void {
    for (const column of this.all) {
      column.values = UNLOADED;
      column.elements = undefined;
      column.lists?.load([]);
    }
  }

  private encodeElements(block: EventBlock, facet: string): number[][] {
    return (block.facet(facet) as (Scalar[] | undefined)[]).map((elements = []) => {
      const codes = elements.map((element) => this.codes.codeOf(element)).filter((code) => code >= 0);
      return codes.length > 1 ? [...new Set(codes)] : codes;
    });
  }

  private encode(block: EventBlock, facet: string): Float64Array {
    const scalars = block.facet(facet) as (Scalar | undefined)[];
    const values = newFloats(block.count);
    for (let row = 0; row < values.length; row++) {
      const scalar = scalars[row];
      const code = scalar === undefined ? -1 : this.codes.codeOf(scalar);
      values[row] = code < 0 ? Number.NaN : code;
    }
    return values;
  }
}

/** Numbers the values that filters test for equality, which turns each such test into a range. */
class ValueCodes {
  private readonly codes = new ValueMap<number>();
  /** By code: how many entries use it. */
  private readonly uses: number[] = [];
  private readonly free: number[] = [];

  /** -1 for a value that is not in use. */
  codeOf(value: Scalar): number {
    return this.codes.get(value) ?? -1;
  }

  acquire(value: Scalar): number {
    let code = this.codeOf(value);
    if (code < 0) {
      code = this.free.pop() ?? this.uses.push(0) - 1;
      this.codes.set(value, code);
    }
    this.uses[code]++;
    return code;
  }

  release(value: Scalar): number {
    const code = this.codeOf(value);
    if (--this.uses[code] === 0) {
      this.codes.delete(value);
      this.free.push(code);
    }
    return code;
  }
}
