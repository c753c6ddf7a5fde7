import type { Box, Filter } from '../filter/box.js';
import { footprintOf } from '../filter/footprint.js';
import { packFilter } from '../filter/packed.js';
import { lazyMatcher } from './candidate-filter.js';
import { axisSource, type ColumnCache, type ColumnSource, type SlotColumn } from './column-cache.js';

/** A filter with more boxes than this is quicker to keep the verdicts of than to test. */
const FEW_BOXES = 8;

/** Closed ends for the numbers of a column. */
interface ColumnRange {
  readonly column: SlotColumn;
  readonly low: number;
  readonly high: number;
}

/** The same text for filters that are the same, and for no others. */
export function filterText(filter: Filter): string {
  // JSON has no infinite numbers. In a list, they cannot be taken for text.
  return JSON.stringify(packFilter(filter), (_, value: unknown) => {
    if (value instanceof Float64Array)
      return Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('base64');
    return typeof value === 'number' && !Number.isFinite(value) ? [String(value)] : value;
  });
}

/**
 * A filter as tests on columns. Ranges use the columns of their attributes, which all viewports share. For other
 * conditions, a column keeps the verdict on each value.
 */
export class ColumnFilter {
  readonly columns: readonly SlotColumn[];
  private readonly boxes: readonly ColumnRange[][];

  constructor(filter: Filter, cache: ColumnCache) {
    const columns = new Map<string, SlotColumn>();
    const range = (source: ColumnSource, low: number, high: number): ColumnRange => {
      const column = columns.get(source.name) ?? cache.column(source);
      columns.set(source.name, column);
      return { column, low, high };
    };
    const rangesOf = ({ axes, bounds, terms }: Box): ColumnRange[] => [
      ...axes.map((axis, at) => range(axisSource(axis), bounds[2 * at], bounds[2 * at + 1])),
      ...(terms.length > 0 ? [range(verdictSource([{ axes: [], bounds: [], terms }]), 1, 1)] : []),
    ];
    // A geofence cannot be tested apart from the ranges of its box.
    const whole =
      filter.length > FEW_BOXES || filter.some(({ terms }) => terms.some(({ kind }) => kind === 'within'));
    this.boxes = whole ? [[range(verdictSource(filter), 1, 1)]] : filter.map(rangesOf);
    this.columns = [...columns.values()];
  }

  passes(slot: number): boolean {
    for (const ranges of this.boxes) {
      let at = 0;
      for (; at < ranges.length; at++) {
        const { column, low, high } = ranges[at];
        const value = column.numbers[slot];
        if (!(value >= low && value <= high)) break;
      }
      if (at === ranges.length) return true;
    }
    return false;
  }
}

/** 1 for the values that match, and 0 for the others. */
function verdictSource(filter: Filter): ColumnSource {
  const { bytes, shared } = footprintOf(filter);
  return {
    name: `filter ${filterText(filter)}`,
    bytes: shared.reduce((sum, part) => sum + part.bytes, bytes),
    read: lazyMatcher(filter),
  };
}
