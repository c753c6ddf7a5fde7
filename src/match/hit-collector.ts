import { grown } from '../core/bytes.js';
import type { Filter, Term } from '../filter/box.js';
import { accepts } from '../filter/evaluate.js';
import { SHORT_LIST } from '../filter/value-list.js';
import type { Columns, IndexColumn } from './columns.js';
import type { EventBlock } from './event-block.js';
import { facetName } from './facet.js';
import type { Entries } from './grid-node.js';

const HANDLE_RANGE = 2 ** 32;
const NO_HANDLES = new Uint32Array(0);
const NO_STAMPS = new Float64Array(0);
const loneTag = new Float64Array(1);

/**
 * An entry's tag. Where the entry's bounds are all there is to check, that is the handle. It is
 * negative, and also holds the box's place, when the filter has other boxes or the box has more terms.
 */
export function tagOf(handle: number, filter: Filter, box: number, hasMoreTerms: boolean): number {
  if (filter.length === 1 && !hasMoreTerms) return handle;
  return -1 - handle - HANDLE_RANGE * (2 * box + Number(hasMoreTerms));
}

export interface HitSink {
  /** Takes the entry whose tag is at `at`. True to stop the search. */
  take(leaf: Entries, at: number): boolean;
}

/** Turns the entries that hold an event into handles: terms checked, each handle once. */
export class HitCollector implements HitSink {
  handles = NO_HANDLES;
  count = 0;
  /** The event being matched. */
  block: EventBlock | undefined;
  row = 0;
  private firstOnly = false;
  /** By handle: the last event, counted over this index's life, that it was reported for. */
  private stamps = NO_STAMPS;
  private stamp = 0;

  constructor(
    private readonly filters: readonly (Filter | undefined)[],
    private readonly columns: Columns,
  ) {}

  /** With `firstOnly`, a hit stops the search and is not recorded. */
  begin(row: number, firstOnly: boolean): void {
    this.row = row;
    this.firstOnly = firstOnly;
    this.stamp++;
  }

  take(leaf: Entries, at: number): boolean {
    return leaf[at] >= 0 ? this.report(leaf[at] | 0) : this.check(leaf, at);
  }

  takeTag(tag: number): boolean {
    return tag >= 0 ? this.report(tag | 0) : this.check(loneTag.fill(tag), 0);
  }

  report(handle: number): boolean {
    if (this.firstOnly) return true;
    if (this.count === this.handles.length) this.handles = grown(this.handles, Math.max(16, 2 * this.count));
    this.handles[this.count++] = handle;
    return false;
  }

  private check(leaf: Entries, at: number): boolean {
    const packed = -1 - leaf[at];
    const handle = packed | 0;
    const place = (packed / HANDLE_RANGE) | 0;
    if (handle >= this.stamps.length) this.stamps = grown(this.stamps, Math.ceil(1.25 * this.filters.length));
    if (this.stamps[handle] === this.stamp) return false;
    if (place & 1) {
      for (const term of (this.filters[handle] as Filter)[place >> 1].terms)
        if (!this.holds(term)) return false;
    }
    this.stamps[handle] = this.stamp;
    return this.report(handle);
  }

  private holds(term: Term): boolean {
    const { columns, row } = this;
    const block = this.block as EventBlock;
    if (term.kind === 'exists') return block.facet(facetName('exists', term.attribute))[row] === term.value;
    if (term.kind === 'has') return accepts(term, block.facet(facetName('elements', term.attribute))[row]);
    if (term.kind === 'in' && term.values.length > SHORT_LIST) {
      const lists = columns.find(facetName('value', term.attribute), 'list')?.lists;
      if (lists !== undefined) lists.tests++;
    }
    if (term.kind !== 'within') return accepts(term, block.scalars(term.attribute)[row]);
    // The term's box bounds both attributes, so both are loaded.
    const lon = columns.find(term.lon, 'number') as IndexColumn;
    const lat = columns.find(term.lat, 'number') as IndexColumn;
    return term.contains(lon.values[row], lat.values[row]);
  }
}
