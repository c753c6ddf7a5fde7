/** What a token allows, and the checks that hold a connection to it. */

import { hashText } from '../core/hash.js';
import { FENCE_STREAM } from '../fences/fence.js';
import { intersect } from '../filter/algebra.js';
import type { Filter } from '../filter/box.js';
import { fingerprintOf } from '../filter/fingerprint.js';
import type { EventBlock } from '../match/event-block.js';
import { MatchIndex } from '../match/match-index.js';
import { RangecastError } from '../protocol/errors.js';

export type Action = 'publish' | 'subscribe';

/** What a connection may do. Queries and samples count as `subscribe`, deletions as `publish`. */
export interface Grant {
  /** Milliseconds since 1970. */
  readonly expires?: number;
  /** Who holds it: the token's `sub`. */
  readonly holder?: string;
  /** May read status, metrics and the dashboard's data. */
  readonly monitor: boolean;
  /** May declare a lost broker gone. */
  readonly admin?: boolean;
  allows(action: Action, stream: string): boolean;
  /** The holder neither sees nor writes an event outside this. */
  confinement(action: Action, stream: string): Filter | undefined;
  /** The same filter as the token has it. */
  writtenConfinement?(action: Action, stream: string): unknown;
}

/** Rejects with `unauthorized` or `token_expired`. */
export type Authenticate = (token: string) => Promise<Grant>;

/** For a broker that asks for no credentials. */
export const OPEN_GRANT: Grant = {
  monitor: true,
  admin: true,
  allows: () => true,
  confinement: () => undefined,
};

/** The `Idempotency-Key`s of recent POSTs are the current values of this stream. */
export const IDEMPOTENCY_STREAM = '\u0000idempotency';

/** The broker's own streams, which no client may name or see. */
export function isInternal(stream: string): boolean {
  return stream === FENCE_STREAM || stream === IDEMPOTENCY_STREAM;
}

/** Throws unless the grant allows this. Returns the filter that it is confined to, if any. */
export function authorize(grant: Grant, action: Action, stream: string): Filter | undefined {
  if (!isInternal(stream) && grant.allows(action, stream)) return grant.confinement(action, stream);
  throw new RangecastError(
    'forbidden',
    `The token may not ${action} to the stream ${JSON.stringify(stream)}.`,
  );
}

export function confine(filter: Filter, confinement: Filter | undefined): Filter {
  return confinement === undefined ? filter : intersect(filter, confinement);
}

const compiled = new WeakMap<Filter, { index: MatchIndex; hash: number }>();

function compile(confinement: Filter): { index: MatchIndex; hash: number } {
  let entry = compiled.get(confinement);
  if (entry === undefined) {
    entry = { index: new MatchIndex(), hash: fingerprintOf(confinement) };
    entry.index.add(confinement);
    compiled.set(confinement, entry);
  }
  return entry;
}

/** A publisher's name with a tag of its token, so that nobody else's events can pass for its own. */
export function taggedName(
  name: string,
  holder: string | undefined,
  confinement: Filter | undefined,
): string {
  if (holder === undefined && confinement === undefined) return name;
  return `${name}~${hashText(holder ?? '', confinement && compile(confinement).hash).toString(36)}`;
}

export function checkInside(events: EventBlock, confinement: Filter): void {
  const inside = new Uint8Array(events.count);
  compile(confinement).index.select(events, inside);
  const row = inside.indexOf(0);
  if (row >= 0) throw new RangecastError('forbidden', `Event ${row} is outside this token's filter.`);
}
