import { axisIndex, contains, Region } from './region.js';

/** A margin is given up when its input has not moved for this many compactions. */
const MAX_IDLE = 5;
/** Beyond this many moves an input is expected to turn, so its margin also grows to the sides. */
const STRAIGHT_MOVES = 4;
/** How far to the sides, as a share of those further moves. */
const SIDEWAYS = 0.35;

interface InputMargin {
  readonly region: Region;
  readonly moves: number;
  idle: number;
}

/** Extra inputs of a summary, one around each input that moves, so that its next moves change nothing. */
export class Margins {
  /** By the id of the input, where it last was. */
  private readonly byInput = new Map<number, InputMargin>();

  constructor(
    private readonly summary: { add(region: Region): void; remove(region: Region): void },
    private readonly capacity: number,
  ) {}

  /** True if the input has stayed inside its margin. One that it has left is given up. */
  follow(from: Region, to: Region): boolean {
    const margin = this.byInput.get(from.id);
    if (margin === undefined) return false;
    if (!contains(margin.region, to)) {
      this.drop(from.id);
      return false;
    }
    this.byInput.delete(from.id);
    this.drop(to.id);
    this.byInput.set(to.id, margin);
    margin.idle = 0;
    return true;
  }

  /** False if the input has jumped, or there is no room. */
  add(from: Region, to: Region, moves: number): boolean {
    const region = extrapolate(from, to, moves);
    if (region === undefined || this.byInput.size >= this.capacity) return false;
    this.drop(to.id);
    this.byInput.set(to.id, { region, moves, idle: 0 });
    this.summary.add(region);
    return true;
  }

  age(): void {
    for (const [id, margin] of this.byInput) if (++margin.idle > MAX_IDLE) this.drop(id);
  }

  limit(moves: number): void {
    for (const [id, margin] of this.byInput) if (margin.moves > moves) this.drop(id);
  }

  private drop(id: number): void {
    const margin = this.byInput.get(id);
    if (margin === undefined) return;
    this.byInput.delete(id);
    this.summary.remove(margin.region);
  }
}

/** `to`, extended by `moves` more moves like the one from `from`. Undefined unless the two overlap. */
function extrapolate(from: Region, to: Region, moves: number): Region | undefined {
  const { axes, bounds } = to;
  if (axes.length !== from.axes.length || axes.some((axis, i) => axisIndex(from, axis, i) !== i))
    return undefined;
  // An end that is open, before or after, is not extrapolated.
  const finite = (value: number): number => (Number.isFinite(value) ? value : 0);
  const steps = bounds.map((bound, i) => finite(bound - from.bounds[i]));
  const widths = axes.map((_, i) => finite(bounds[2 * i + 1] - bounds[2 * i]));
  /** The longest step, as a share of the region's size. */
  const speed = Math.max(0, ...steps.map((step, i) => finite(Math.abs(step) / widths[i >> 1])));
  const extended: number[] = [];
  for (let i = 0; i < bounds.length; i += 2) {
    const [low, high] = [bounds[i], bounds[i + 1]];
    if (low > from.bounds[i + 1] || high < from.bounds[i]) return undefined;
    const moved = steps[i] !== 0 && steps[i + 1] !== 0;
    const side = moved
      ? SIDEWAYS * Math.max(0, moves - STRAIGHT_MOVES) * Math.min(1, speed) * widths[i >> 1]
      : 0;
    extended.push(
      Math.min(low, shifted(low, -side - Math.max(0, -moves * steps[i]))),
      Math.max(high, shifted(high, side + Math.max(0, moves * steps[i + 1]))),
    );
  }
  return new Region(axes, extended, to.sets);
}

/** The end of a margin need not be exact, and as a float32 it takes half the bytes. */
function shifted(bound: number, by: number): number {
  if (!Number.isFinite(bound)) return bound;
  const rounded = Math.fround(bound + by);
  return Math.abs(rounded - bound - by) <= Math.abs(by) / 8 ? rounded : bound + by;
}
