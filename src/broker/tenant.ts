/** Publishing under a token that confines its holder to a filter. */

import type { Filter } from '../filter/box.js';
import { packFilter } from '../filter/packed.js';
import type { EventBlock } from '../match/event-block.js';
import { MatchIndex } from '../match/match-index.js';
import { RangecastError } from '../protocol/errors.js';
import { hashText } from '../protocol/hash.js';

interface Tenant {
  readonly index: MatchIndex;
  /** Ends its publishers' names, so that another tenant's events never pass for repeats of its own. */
  readonly tag: string;
}

const tenants = new WeakMap<Filter, Tenant>();

export function tenantOf(confinement: Filter): Tenant {
  let tenant = tenants.get(confinement);
  if (tenant === undefined) {
    const tag = (hashText(JSON.stringify(packFilter(confinement))) >>> 0).toString(36);
    tenant = { index: new MatchIndex(), tag };
    tenant.index.add(confinement);
    tenants.set(confinement, tenant);
  }
  return tenant;
}

export function checkInside(events: EventBlock, confinement: Filter): void {
  const inside = new Uint8Array(events.count);
  tenantOf(confinement).index.select(events, inside);
  const row = inside.indexOf(0);
  if (row >= 0) throw new RangecastError('forbidden', `Event ${row} is outside this token's filter.`);
}
