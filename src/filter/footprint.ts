/** What holding a filter costs in memory, for the broker's budget. The estimates err on the high side. */

import type { Filter } from './box.js';

export interface FilterFootprint {
  /** The filter's own boxes and terms, with their entries in the matching index and the summary. */
  readonly bytes: number;
  /** The parts that it shares with other filters, each once. Equal parts are the same object. */
  readonly shared: readonly { readonly bytes: number }[];
}

const BOX_BYTES = 600;

export function footprintOf(filter: Filter): FilterFootprint {
  return { bytes: filter.length * BOX_BYTES, shared: [] };
}
