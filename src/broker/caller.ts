import type { Recipient } from '../consume/cursor-group.js';
import type { FaultBoundary } from '../core/fault-boundary.js';
import { intersect } from '../filter/algebra.js';
import type { Filter } from '../filter/box.js';
import { RangecastError } from '../protocol/errors.js';
import type { Id } from '../protocol/messages.js';
import type { Action, Grant } from './grant.js';

/** A session, as the handlers of its requests see it. */
export interface Caller extends Recipient {
  readonly grant: Grant;
  /** For every callback that is handed to a part that other connections share. */
  readonly boundary: FaultBoundary;
  /** The name that it gave in `hello`. */
  readonly publisher: string | undefined;
  /** Sends `ok` if there is an id, or the error in any case. */
  answer(id: Id | undefined, error?: RangecastError): void;
}

/** Throws unless the caller may do this. Returns the filter that it is confined to, if any. */
export function authorize({ grant }: Caller, action: Action, stream: string): Filter | undefined {
  if (grant.allows(action, stream)) return grant.confinement(action, stream);
  throw new RangecastError(
    'forbidden',
    `The token may not ${action} to the stream ${JSON.stringify(stream)}.`,
  );
}

export function confine(filter: Filter, confinement: Filter | undefined): Filter {
  return confinement === undefined ? filter : intersect(filter, confinement);
}
