import type { Axis, Scalar } from '../filter/box.js';
import { EventBlock } from '../match/event-block.js';
import { BATCH_CHARACTERS, BATCH_ITEMS, readingCost, type SlotTable, withRoomFor } from './slot-table.js';
import type { WorkBudget } from './steps.js';

/** The most columns that are kept for a stream. */
const MAX_COLUMNS = 128;
/** A column unused for this long is dropped. */
const COLUMN_IDLE_MS = 30_000;
/** A column used this recently is not evicted. A query that finds no room reads into one that is not kept. */
const COLUMN_IN_USE_MS = 2000;
/** Finding that this many entries are current costs one unit of `WorkBudget`. */
const CHECKS_PER_UNIT = 64;
const SCALAR_BYTES = 40;

/** Something that is read from each value. */
export interface ColumnSource {
  /** Sources with the same name read the same. */
  readonly name: string;
  /** What the source itself holds in memory. */
  readonly bytes?: number;
  /** Whether it gives text and booleans too, and not only numbers. */
  readonly scalars?: boolean;
  read(block: EventBlock): ArrayLike<Scalar | undefined>;
}

/** NaN where a value has no coordinate on the axis. */
export function axisSource(axis: Axis): ColumnSource {
  const axes = [axis];
  return { name: `${axis.kind} ${axis.attribute}`, read: (block) => block.numbers(axes)[0] };
}

/** What a source gave for each slot, when that was last read. */
export class SlotColumn {
  numbers = new Float64Array(0);
  /** In place of `numbers`, if the source has `scalars`. */
  readonly scalars: (Scalar | undefined)[] = [];
  /** By slot, the revision that was read, plus one. */
  readAt = new Int32Array(0);
  usedAt = 0;
  private characters = 0;

  constructor(readonly source: ColumnSource) {}

  get bytes(): number {
    const { numbers, scalars, readAt, characters, source } = this;
    const entries = numbers.byteLength + readAt.byteLength + SCALAR_BYTES * scalars.length + characters;
    return entries + source.name.length + (source.bytes ?? 0);
  }

  isCurrent(revisions: Int32Array, from: number, to: number): boolean {
    const { readAt } = this;
    for (let slot = from; slot < to; slot++) if (readAt[slot] !== ((revisions[slot] + 1) | 0)) return false;
    return true;
  }

  makeRoom(slots: number): void {
    if (slots <= this.readAt.length) return;
    this.readAt = withRoomFor(this.readAt, slots);
    if (!this.source.scalars) this.numbers = withRoomFor(this.numbers, slots);
    else while (this.scalars.length < this.readAt.length) this.scalars.push(undefined);
  }

  set(slot: number, value: Scalar | undefined): void {
    if (!this.source.scalars) this.numbers[slot] = Number(value);
    else {
      this.characters += lengthOf(value) - lengthOf(this.scalars[slot]);
      this.scalars[slot] = value;
    }
  }
}

function lengthOf(value: Scalar | undefined): number {
  return typeof value === 'string' ? value.length : 0;
}

/**
 * Attributes of a stream's values, by slot, for queries that look at all of them again and again. A write only
 * raises its slot's revision, and the next query reads the values that have changed.
 */
export class ColumnCache {
  private readonly columns = new Map<string, SlotColumn>();
  private revisions: Int32Array;

  constructor(
    readonly table: SlotTable,
    public usedAt: number,
  ) {
    this.revisions = new Int32Array(table.items.length);
  }

  get bytes(): number {
    let bytes = this.revisions.byteLength;
    for (const column of this.columns.values()) bytes += column.bytes;
    return bytes;
  }

  touch(slot: number): void {
    if (slot >= this.revisions.length) this.revisions = withRoomFor(this.revisions, slot);
    this.revisions[slot]++;
  }

  compact(now: number): void {
    for (const [name, { usedAt }] of this.columns)
      if (usedAt < now - COLUMN_IDLE_MS) this.columns.delete(name);
  }

  column(source: ColumnSource): SlotColumn {
    const { columns, usedAt: now } = this;
    const column = columns.get(source.name) ?? new SlotColumn(source);
    column.usedAt = now;
    // The map is in order of use.
    columns.delete(source.name);
    if (columns.size === MAX_COLUMNS) {
      const [[name, stalest]] = columns;
      if (now - stalest.usedAt < COLUMN_IN_USE_MS) return column;
      columns.delete(name);
    }
    columns.set(source.name, column);
    return column;
  }

  /**
   * Makes the columns current for a batch of slots that starts at `from`, and returns where it ends. Use the
   * batch before pausing. Entries of empty slots mean nothing.
   */
  refresh(columns: readonly SlotColumn[], from: number, budget: WorkBudget): number {
    const { revisions, table } = this;
    const end = Math.min(table.items.length, from + BATCH_ITEMS);
    for (const column of columns) column.makeRoom(end);
    const stale = columns.filter((column) => !column.isCurrent(revisions, from, end));
    budget.charge(((end - from) * columns.length) / CHECKS_PER_UNIT);
    if (stale.length === 0) return end;
    const slots: number[] = [];
    const texts: string[] = [];
    let characters = 0;
    let slot = from;
    for (; slot < end && characters * stale.length < BATCH_CHARACTERS; slot++) {
      const readAt = (revisions[slot] + 1) | 0;
      let changed = false;
      for (const column of stale) {
        changed ||= column.readAt[slot] !== readAt;
        column.readAt[slot] = readAt;
      }
      const text = changed ? table.items[slot]?.text : undefined;
      if (text === undefined) continue;
      slots.push(slot);
      texts.push(text);
      characters += text.length;
    }
    if (texts.length > 0) {
      const block = EventBlock.fromTexts(texts);
      for (const column of stale) {
        const values = column.source.read(block);
        for (let row = 0; row < slots.length; row++) column.set(slots[row], values[row]);
      }
    }
    budget.charge(stale.length * readingCost(texts.length, characters));
    return slot;
  }
}
