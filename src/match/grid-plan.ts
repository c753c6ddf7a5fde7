/** Chooses a node's grid by trying a few on a sample, so that no attribute has to be declared. */

import { cellAt, type Entries, type Grid } from './grid-node.js';

const MAX_CELLS = 128;
const ENTRIES_PER_CELL = 20;
/** Cells of a grid over wide or open-ended ranges, where a search visits about half of them. */
const COARSE_CELLS = 4;
const SAMPLE = 128;
const MIN_SAMPLE = 32;
/** What visiting a child costs, in entries tested. */
const VISIT_COST = 16;
/** A grid must spare a search at least a tenth of the entries. */
const USELESS = 0.9;
const ENTRIES_PER_TAG_CELL = 32;

const lows = new Float64Array(SAMPLE);
const highs = new Float64Array(SAMPLE);
/** Where events are assumed to fall: where the entries are. */
const probes = new Float64Array(SAMPLE);
const sorted = new Float64Array(SAMPLE);
const counts = new Int32Array(MAX_CELLS + 1);
const hulls = new Float64Array(2 * MAX_CELLS + 2);

/** The best grid for `total` entries, of which `entries` are all or a fair sample. */
export function planGrid(entries: Entries, stride: number, total: number, depth: number): Grid {
  const count = entries.length / stride;
  const size = Math.min(count, SAMPLE, Math.max(MIN_SAMPLE, total >> 3));
  // When no dimension tells the entries apart, leaves must still stay short, for quick removal.
  const cells = Math.min(MAX_CELLS, Math.ceil(total / ENTRIES_PER_TAG_CELL));
  let best: Grid = { dimension: 0, by: 'tag', origin: depth * 0x10001, scale: 0, cells, span: cells };
  let least = Infinity;
  for (let dimension = 0; 2 * dimension + 1 < stride; dimension++) {
    for (let i = 0; i < size; i++) {
      const at = Math.floor((i * count) / size) * stride + 2 * dimension;
      lows[i] = entries[at];
      highs[i] = entries[at + 1];
      probes[i] = probeOf(lows[i], highs[i]);
    }
    for (const grid of candidates(dimension, size, total, least)) {
      const cost = costOf(grid, size, total);
      if (cost < least) [best, least] = [grid, cost];
    }
  }
  return best;
}

/** A point that stands for a range: its middle, or the end that it has. */
export function probeOf(low: number, high: number): number {
  return low === -Infinity ? high : high === Infinity ? low : low / 2 + high / 2;
}

function candidates(dimension: number, size: number, total: number, least: number): Grid[] {
  const finite = sortFinite(probes, size);
  // Outliers are left to the end cells, unless they are all the spread there is.
  let trim = finite >> 4;
  if (sorted[trim] === sorted[finite - 1 - trim]) trim = 0;
  const origin = sorted[trim];
  const extent = Math.min(Number.MAX_VALUE, sorted[finite - 1 - trim] - origin);
  if (!(finite > 1 && extent > 0 && Number.isFinite(MAX_CELLS / extent))) return [];

  const grids: Grid[] = [];
  for (let i = 0; i < size; i++) sorted[i] = highs[i] - lows[i];
  const bounded = sortFinite(sorted, size);
  const most = Math.min(MAX_CELLS, Math.ceil(total / ENTRIES_PER_CELL));
  let previous = 0;
  // Cells as wide as nearly all the entries, or as the narrower part of a mixture.
  for (const rank of bounded === 0 ? [] : [bounded - 1 - (bounded >> 4), bounded >> 2]) {
    const cells = sorted[rank] > 0 ? Math.min(most, Math.floor(extent / sorted[rank])) : most;
    if (cells > 2 && cells > previous)
      grids.push({ dimension, by: 'low', origin, scale: cells / extent, cells, span: 1 });
    previous = cells;
  }
  if (least < 1 / COARSE_CELLS) return grids;
  for (const by of ['low', 'high'] as const) {
    grids.push({
      dimension,
      by,
      origin,
      scale: COARSE_CELLS / extent,
      cells: COARSE_CELLS,
      span: COARSE_CELLS,
    });
  }
  return grids;
}

/** Puts the finite values in `sorted`, in order, and returns how many there are. */
function sortFinite(values: Float64Array, size: number): number {
  let count = 0;
  for (let i = 0; i < size; i++) {
    const value = values[i];
    if (!Number.isFinite(value)) continue;
    let at = count++;
    for (; at > 0 && sorted[at - 1] > value; at--) sorted[at] = sorted[at - 1];
    sorted[at] = value;
  }
  return count;
}

/** The work of a search under this grid, as a fraction of testing every entry. */
function costOf({ by, origin, scale, cells, span }: Grid, size: number, total: number): number {
  for (let child = 0; child <= cells; child++) {
    counts[child] = 0;
    hulls[2 * child] = Infinity;
    hulls[2 * child + 1] = -Infinity;
  }
  for (let i = 0; i < size; i++) {
    const first = cellAt(lows[i], origin, scale, cells);
    const last = cellAt(highs[i], origin, scale, cells);
    const child = last - first > span ? cells : by === 'low' ? first : last;
    counts[child]++;
    if (lows[i] < hulls[2 * child]) hulls[2 * child] = lows[i];
    if (highs[i] > hulls[2 * child + 1]) hulls[2 * child + 1] = highs[i];
  }
  let tested = 0;
  let visits = 0;
  for (let i = 0; i < size; i++) {
    const probe = probes[i];
    const cell = cellAt(probe, origin, scale, cells);
    const last = Math.min(cells - 1, cell + span);
    for (let child = Math.max(0, cell - span); child <= last; child++) {
      if (probe >= hulls[2 * child] && probe <= hulls[2 * child + 1]) {
        tested += counts[child];
        visits++;
      }
    }
    if (probe >= hulls[2 * cells] && probe <= hulls[2 * cells + 1]) {
      tested += counts[cells];
      visits++;
    }
  }
  const fraction = tested / (size * size);
  return fraction > USELESS ? Infinity : fraction + (VISIT_COST * visits) / size / total;
}
