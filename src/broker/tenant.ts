/** Publishing under a token that names its holder or confines it to a filter. */

import { hashText } from '../core/hash.js';
import type { Filter } from '../filter/box.js';
import { packFilter } from '../filter/packed.js';
import type { EventBlock } from '../match/event-block.js';
import { MatchIndex } from '../match/match-index.js';
import { RangecastError } from '../protocol/errors.js';

const tenants = new WeakMap<Filter, { index: MatchIndex; hash: number }>();

function tenantOf(confinement: Filter): { index: MatchIndex; hash: number } {
  let tenant = tenants.get(confinement);
  if (tenant === undefined) {
    tenant = { index: new MatchIndex(), hash: hashText(JSON.stringify(packFilter(confinement))) };
    tenant.index.add(confinement);
    tenants.set(confinement, tenant);
  }
  return tenant;
}

/** A publisher's name with a tag of its token, so that nobody else's events can pass for its own. */
export function taggedName(
  name: string,
  holder: string | undefined,
  confinement: Filter | undefined,
): string {
  if (holder === undefined && confinement === undefined) return name;
  return `${name}~${hashText(holder ?? '', confinement && tenantOf(confinement).hash).toString(36)}`;
}

export function checkInside(events: EventBlock, confinement: Filter): void {
  const inside = new Uint8Array(events.count);
  tenantOf(confinement).index.select(events, inside);
  const row = inside.indexOf(0);
  if (row >= 0) throw new RangecastError('forbidden', `Event ${row} is outside this token's filter.`);
}
