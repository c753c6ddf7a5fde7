import type { Steps } from '../core/scheduler.js';
import { EventBlock } from '../match/event-block.js';
import { type IndexDimension, readColumns } from './dimension.js';
import { BATCH_CHARACTERS, BATCH_ITEMS, readingCost, type SlotTable, withRoomFor } from './slot-table.js';
import { WorkBudget } from './steps.js';
import { Tiling } from './tiling.js';

/** Tiling a point again costs about as much as sweeping past it this many times. */
const SWEEPS_PER_TILING = 64;
/** A query that sweeps this many overflow points does one more step of tiling. */
const OVERFLOW_PER_TILING_STEP = 16_384;
/** This many overflow points are not worth a new tiling. */
const SMALL_OVERFLOW = 64;
const LAST_IN_QUEUE = -1;

/**
 * An index of a stream's values on one or two dimensions. Writes only queue a slot. Queries do the
 * rest, and share it: any of them may pause, or be abandoned, and another carries on.
 */
export class PlaneIndex {
  /** Coordinates by slot, as last read. `xs` is NaN where either is missing; with one dimension, `ys` is 0. */
  xs: Float64Array;
  ys: Float64Array;
  tiling = new Tiling();
  /** Set when the plane is no longer told of writes. Searches under way may still finish in it. */
  retired = false;

  /** The slots to read again, as a linked list: the next slot plus one, or 0 for a slot not in it. */
  private nextInQueue: Int32Array;
  private head = 0;
  private tail: number;
  /** How many slots have ever joined that queue, and left it. */
  private queued: number;
  private read = 0;

  /** Overflow points that queries have swept since the last tiling began. The first is due at once. */
  private swept = Infinity;
  private retiling: Steps | undefined;
  /** The next tiling, while it catches up with the points that moved as it was built. */
  private successor: Tiling | undefined;

  constructor(
    readonly dimensions: readonly IndexDimension[],
    private readonly table: SlotTable,
    public usedAt: number,
  ) {
    const slots = table.items.length;
    this.xs = new Float64Array(slots).fill(NaN);
    this.ys = new Float64Array(slots);
    this.nextInQueue = new Int32Array(slots);
    // Every slot starts in the queue. The table is never empty here.
    for (let slot = 0; slot < slots; slot++) this.nextInQueue[slot] = slot + 2;
    this.tail = slots - 1;
    this.nextInQueue[this.tail] = LAST_IN_QUEUE;
    this.queued = slots;
  }

  get bytes(): number {
    const columns = this.xs.byteLength + this.ys.byteLength;
    // A tiling is built from a copy of the columns, and takes about half as much itself.
    return (this.retiling ? 2.5 : 1) * columns + this.nextInQueue.byteLength + this.tiling.bytes;
  }

  touch(slot: number): void {
    if (slot >= this.nextInQueue.length) this.nextInQueue = withRoomFor(this.nextInQueue, slot);
    if (this.nextInQueue[slot] !== 0) return;
    this.nextInQueue[slot] = LAST_IN_QUEUE;
    if (this.queued++ === this.read) this.head = slot;
    else this.nextInQueue[this.tail] = slot + 1;
    this.tail = slot;
  }

  /** Whether a slot's coordinates are those of its present value. */
  isCurrent(slot: number): boolean {
    return !this.retired && this.nextInQueue[slot] === 0;
  }

  /** Takes in every write made before this call. Later ones do not prolong it. */
  *refresh(budget: WorkBudget): Steps {
    for (const target = this.queued; this.read < target; ) {
      if (budget.spend(this.readBatch())) yield;
    }

    // Rebuild the tiling only once scanning the overflow has cost as much, and a little in each query. So
    // values that all move between queries do not force a rebuild each time, and no one query pays for it.
    const overflow = this.tiling.overflow.length;
    this.swept += overflow;
    if (!this.retiling && overflow > SMALL_OVERFLOW && this.swept > SWEEPS_PER_TILING * this.table.size) {
      this.swept = 0;
      this.retiling = this.retile();
    }
    const first = this.tiling.order.length === 0;
    for (
      let steps = first ? Infinity : 1 + overflow / OVERFLOW_PER_TILING_STEP;
      this.retiling && steps >= 1;
      steps--
    ) {
      if (this.retiling.next().done) this.retiling = undefined;
      else yield;
    }
  }

  /** Reads the slots at the head of the queue, and returns the work done. */
  private readBatch(): number {
    const slots: number[] = [];
    const texts: string[] = [];
    let characters = 0;
    let taken = 0;
    for (; taken < BATCH_ITEMS && characters < BATCH_CHARACTERS && this.read < this.queued; taken++) {
      const slot = this.head;
      this.head = this.nextInQueue[slot] - 1;
      this.nextInQueue[slot] = 0;
      this.read++;
      const text = this.table.items[slot]?.text;
      if (text === undefined) {
        this.move(slot, NaN, NaN);
      } else {
        slots.push(slot);
        texts.push(text);
        characters += text.length;
      }
    }
    const [xs, ys] = readColumns(EventBlock.fromTexts(texts), this.dimensions);
    for (let at = 0; at < slots.length; at++) this.move(slots[at], xs[at], ys ? ys[at] : 0);
    return readingCost(taken, characters);
  }

  private move(slot: number, x: number, y: number): void {
    const known = this.xs.length;
    if (slot >= known) {
      this.xs = withRoomFor(this.xs, slot).fill(NaN, known);
      this.ys = withRoomFor(this.ys, slot);
    }
    this.xs[slot] = Number.isNaN(y) ? NaN : x;
    this.ys[slot] = y;
    this.tiling.place(slot, this.xs[slot], y);
    this.successor?.place(slot, this.xs[slot], y);
  }

  private *retile(): Steps {
    const successor = yield* Tiling.build(this.xs.slice(), this.ys.slice(), this.dimensions.length);
    this.successor = successor;
    const budget = new WorkBudget();
    for (let slot = 0; slot < this.xs.length; slot++) {
      successor.place(slot, this.xs[slot], this.ys[slot]);
      if (budget.spend(1 / 16)) yield;
    }
    this.tiling = successor;
    this.successor = undefined;
  }
}
