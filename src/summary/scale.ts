/**
 * Puts regions with no schema into one unit cube, so that their volumes compare. A number maps to its
 * rank among the bounds in a sample of the inputs, which copes with any unit, outlier or open end. A
 * value maps to its hash. An attribute that a region does not name spans the whole side.
 */

import { pointToIndex } from 'hilbert-curve';
import { listFor } from '../core/collect.js';
import type { Axis } from '../filter/box.js';
import { countAtMost } from './bisect.js';
import { VALUE_HASHES } from './hash.js';
import type { Region } from './region.js';
import { BITMAP_BITS, type ValueSet } from './value-set.js';

const KNOTS = 64;
const HILBERT_ORDER = 15;
const CELLS = 2 ** HILBERT_ORDER;
/** Attributes that have an order of their own. The rest share the last. */
const RANKS = 1024;
/** Added to every side, so that a flat region still has a volume. */
const THICKNESS = 1e-6;

/** One side of a box in the unit cube. */
interface Side {
  /** The attribute's place in the scale, most selective first. */
  readonly rank: number;
  readonly low: number;
  readonly high: number;
  /** For a value set: its size, and the fraction of events taken to carry any one value. Else zeros. */
  readonly count: number;
  readonly perValue: number;
}

/** A region in the unit cube. */
export interface UnitBox {
  /** By rank. */
  readonly sides: readonly Side[];
  readonly volume: number;
}

/** A region with its box in the unit cube. */
export interface ScaledRegion {
  readonly region: Region;
  readonly unitBox: UnitBox;
}

/** Stands for any region while a summary has no scale. */
export const UNSCALED: UnitBox = { sides: [], volume: 1 };

interface AttributeScale {
  rank: number;
  /** Rising quantiles of an axis's finite bounds. */
  knots: number[];
  perValue: number;
}

type Kind = Axis['kind'] | 'set';

/** The mapping for each attribute. It affects which regions merge, never which events a summary contains. */
export class Scale {
  private readonly dimensions: Record<Kind, Map<string, AttributeScale>> = {
    number: new Map(),
    time: new Map(),
    set: new Map(),
  };
  private size = 0;

  /** `sample` stands for `population` regions. */
  constructor(sample: readonly Region[], population: number) {
    const bounds = new Map<AttributeScale, number[]>();
    const sets = new Map<AttributeScale, ValueSet[]>();
    for (const region of sample) {
      region.axes.forEach((axis, i) => {
        listFor(bounds, this.dimension(axis.kind, axis.attribute)).push(
          region.bounds[2 * i],
          region.bounds[2 * i + 1],
        );
      });
      for (const set of region.sets) listFor(sets, this.dimension('set', set.facet)).push(set);
    }

    // An attribute is selective if it cuts most regions down to a small fraction of the events.
    const selectivity = new Map<AttributeScale, number>();
    for (const [dimension, ends] of bounds) {
      dimension.knots = quantiles(ends);
      let excluded = 0;
      for (let i = 0; i < ends.length; i += 2) {
        excluded += 1 - position(dimension.knots, ends[i + 1]) + position(dimension.knots, ends[i]);
      }
      selectivity.set(dimension, excluded);
    }
    for (const [dimension, seen] of sets) {
      // The values that somebody wants are taken to be half of all that events carry.
      dimension.perValue = 0.5 / distinctValues(seen, Math.max(1, population / sample.length));
      selectivity.set(
        dimension,
        seen.reduce((sum, set) => sum + 1 - set.count * dimension.perValue, 0),
      );
    }
    [...selectivity]
      .sort((a, b) => b[1] - a[1])
      .forEach(([dimension], rank) => {
        dimension.rank = rank;
      });
  }

  unitBox(region: Region): UnitBox {
    const sides: Side[] = [];
    for (let i = 0; i < region.axes.length; i++) {
      const { rank, knots } = this.dimension(region.axes[i].kind, region.axes[i].attribute);
      const low = position(knots, region.bounds[2 * i]);
      const high = position(knots, region.bounds[2 * i + 1]);
      insertByRank(sides, { rank, low, high, count: 0, perValue: 0 });
    }
    for (const { facet, low, high, count } of region.sets) {
      const { rank, perValue } = this.dimension('set', facet);
      insertByRank(sides, { rank, low: low / VALUE_HASHES, high: high / VALUE_HASHES, count, perValue });
    }
    let volume = 1;
    for (const side of sides) volume *= fraction(side.high - side.low, side.count, side.perValue);
    return { sides, volume };
  }

  /** An attribute that the sample lacked gets a rough scale, until the summary builds a new one. */
  private dimension(kind: Kind, attribute: string): AttributeScale {
    let dimension = this.dimensions[kind].get(attribute);
    if (!dimension) {
      dimension = { rank: this.size++, knots: [0], perValue: 1 / BITMAP_BITS };
      this.dimensions[kind].set(attribute, dimension);
    }
    return dimension;
  }
}

function insertByRank(sides: Side[], side: Side): void {
  let i = sides.length;
  for (; i > 0 && sides[i - 1].rank > side.rank; i--) sides[i] = sides[i - 1];
  sides[i] = side;
}

function quantiles(values: readonly number[]): number[] {
  const sorted = Float64Array.from(values.filter(Number.isFinite)).sort();
  if (sorted.length === 0) return [0];
  const last = sorted.length - 1;
  return [...new Set(Array.from({ length: KNOTS }, (_, i) => sorted[Math.round((i * last) / (KNOTS - 1))]))];
}

/** A set that the sample holds once stands for `weight` different ones; a repeated set only for itself. */
function distinctValues(sets: readonly ValueSet[], weight: number): number {
  const values = new Map<number, number>();
  for (const { low, count } of sets) values.set(low, values.has(low) ? count : count * weight);
  return [...values.values()].reduce((sum, count) => sum + count, 1);
}

/** From 0 to 1, rising with `value`: linear between knots, and ever flatter beyond the outer ones. */
function position(knots: readonly number[], value: number): number {
  if (!Number.isFinite(value)) return value < 0 ? 0 : 1;
  const last = knots.length - 1;
  let place: number;
  if (value > knots[0] && value < knots[last]) {
    const from = countAtMost(knots, value) - 1;
    place = from + (value - knots[from]) / (knots[from + 1] - knots[from]);
  } else {
    const span = knots[last] - knots[0] || 1;
    const below = value <= knots[0];
    const beyond = 1 - 1 / (1 + Math.abs(value - knots[below ? 0 : last]) / span);
    place = below ? -beyond : last + beyond;
  }
  // Differences between numbers near the ends of float64 overflow, and give NaN.
  return ((place || 0) + 1) / (last + 2);
}

/** The fraction of events within a side. A set is charged for what its bitmap would let through. */
function fraction(width: number, count: number, perValue: number): number {
  if (count === 0) return width + THICKNESS;
  return Math.min(1, count * perValue + (width * count) / BITMAP_BITS);
}

/** The volume of the hull of two regions that lies in neither. */
export function deadSpace(a: UnitBox, b: UnitBox): number {
  let whole = 1;
  let common = 1;
  let j = 0;
  for (const s of a.sides) {
    while (j < b.sides.length && b.sides[j].rank < s.rank) j++;
    if (j === b.sides.length || b.sides[j].rank !== s.rank) {
      common = 0;
      continue;
    }
    const t = b.sides[j];
    const width = Math.max(s.high, t.high) - Math.min(s.low, t.low);
    const overlap = Math.min(s.high, t.high) - Math.max(s.low, t.low);
    // Sets with the same ends are taken to be nested, and any others to be disjoint.
    const shared = s.low === t.low && s.high === t.high ? Math.min(s.count, t.count) : 0;
    whole *= fraction(width, s.count + t.count - shared, s.perValue);
    common *= overlap < 0 || (s.count > 0 && shared === 0) ? 0 : fraction(overlap, shared, s.perValue);
  }
  if (a.sides.length !== b.sides.length) common = 0;
  return Math.max(0, whole - a.volume - b.volume + common);
}

/**
 * Orders regions by their two most selective attributes: first by which those are, so that unrelated
 * filters stay apart, then along the Hilbert curve through the plane that the two span.
 */
export function orderKey({ sides }: UnitBox): number {
  if (sides.length === 0) return 0;
  const first = sides[0];
  const second = sides[sides.length > 1 ? 1 : 0];
  const plane = Math.min(first.rank, RANKS - 1) * RANKS + Math.min(second.rank, RANKS - 1);
  const along =
    first === second
      ? centreCell(first, CELLS * CELLS)
      : pointToIndex({ x: centreCell(first, CELLS), y: centreCell(second, CELLS) }, HILBERT_ORDER);
  return plane * CELLS * CELLS + along;
}

function centreCell(side: Side, cells: number): number {
  return Math.floor(((side.low + side.high) / 2) * (cells - 1));
}
