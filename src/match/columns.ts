import type { Axis } from '../filter/box.js';
import type { EventBlock } from './event-block.js';
import { newFloats } from './slab.js';
import { ValueCodes } from './value-codes.js';

/** An axis, or an attribute that is tested for equality through its value's code. */
export interface Dimension {
  readonly attribute: string;
  readonly kind: Axis['kind'] | 'code';
}

/** A dimension in use, with its coordinate in each row of the block that is being matched. */
export interface Column extends Dimension {
  users: number;
  values: Float64Array;
}

const UNLOADED = new Float64Array(0);

/** The dimensions that one index reads from events. */
export class Columns {
  readonly codes = new ValueCodes();
  private readonly all: Column[] = [];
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

  find(attribute: string, kind: Dimension['kind']): Column | undefined {
    for (const column of this.all) if (column.attribute === attribute && column.kind === kind) return column;
    return undefined;
  }

  acquire({ attribute, kind }: Dimension): Column {
    let column = this.find(attribute, kind);
    if (column === undefined) {
      column = { attribute, kind, users: 0, values: UNLOADED };
      this.all.push(column);
      this.knownAxes = undefined;
    }
    column.users++;
    return column;
  }

  release(column: Column): void {
    if (--column.users > 0) return;
    this.all.splice(this.all.indexOf(column), 1);
    this.knownAxes = undefined;
  }

  load(block: EventBlock): void {
    const numbers = block.numbers(this.axes);
    let next = 0;
    for (const column of this.all) {
      column.values = column.kind === 'code' ? this.encode(block, column.attribute) : numbers[next++];
    }
  }

  /** Lets go of the block's memory. */
  unload(): void {
    for (const column of this.all) column.values = UNLOADED;
  }

  private encode(block: EventBlock, attribute: string): Float64Array {
    const scalars = block.scalars(attribute);
    const values = newFloats(block.count);
    for (let row = 0; row < values.length; row++) {
      const scalar = scalars[row];
      const code = scalar === undefined ? -1 : this.codes.codeOf(scalar);
      values[row] = code < 0 ? Number.NaN : code;
    }
    return values;
  }
}
