import type { Axis, Scalar } from '../filter/box.js';
import type { EventBlock } from './event-block.js';
import { isFacetOf } from './facet.js';
import { newFloats } from './slab.js';

/** An axis, or a facet that is tested for equality through its value's code. Then `attribute` is the facet's name. */
export interface ColumnKey {
  readonly attribute: string;
  readonly kind: Axis['kind'] | 'code';
}

/** A dimension in use, with its coordinate in each row of the block that is being matched. */
export interface IndexColumn extends ColumnKey {
  users: number;
  values: Float64Array;
  /** For the elements of an array, in place of `values`: the codes in each row, each once. */
  elements: number[][] | undefined;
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
      kind === 'code' ? [] : { attribute, kind },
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
      column = { attribute, kind, users: 0, values: UNLOADED, elements: undefined };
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
      if (column.kind !== 'code') column.values = numbers[next++];
      else if (isFacetOf('elements', column.attribute))
        column.elements = this.encodeElements(block, column.attribute);
      else column.values = this.encode(block, column.attribute);
    }
  }

  /** Lets go of the block's memory. */
  unload(): void {
    for (const column of this.all) {
      column.values = UNLOADED;
      column.elements = undefined;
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

/** Growing one map of a million strings would pause for too long. */
const SHARD_BITS = 4;

/** Numbers the values that filters test for equality, which turns each such test into a range. */
class ValueCodes {
  private readonly shards: (Map<Scalar, number> | undefined)[] = [];
  /** By code: how many entries use it. */
  private readonly uses: number[] = [];
  private readonly free: number[] = [];

  /** -1 for a value that is not in use. */
  codeOf(value: Scalar): number {
    return this.shards[shardOf(value)]?.get(value) ?? -1;
  }

  acquire(value: Scalar): number {
    let code = this.codeOf(value);
    if (code < 0) {
      code = this.free.pop() ?? this.uses.push(0) - 1;
      const shard = shardOf(value);
      this.shards[shard] = (this.shards[shard] ?? new Map()).set(value, code);
    }
    this.uses[code]++;
    return code;
  }

  release(value: Scalar): number {
    const code = this.codeOf(value);
    if (--this.uses[code] === 0) {
      this.shards[shardOf(value)]?.delete(value);
      this.free.push(code);
    }
    return code;
  }
}

function shardOf(value: Scalar): number {
  let hash = typeof value === 'number' ? value | 0 : 0;
  if (typeof value === 'string') {
    for (let i = Math.min(value.length, 64) - 1; i >= 0; i--) hash = (hash * 31 + value.charCodeAt(i)) | 0;
  }
  return Math.imul(hash, 0x9e3779b1) >>> (32 - SHARD_BITS);
}
