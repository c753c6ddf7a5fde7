/** Checks a `fence` message, and gives the fence as it is stored. */

import { checkCrossable } from '../fences/crossing-index.js';
import { scopeOf } from '../fences/fence.js';
import { attributesOf } from '../filter/algebra.js';
import { FILTER_LIMITS } from '../filter/limits.js';
import { parseFilter } from '../filter/parse.js';
import { RangecastError } from '../protocol/errors.js';
import { stringifyJson } from '../protocol/json.js';
import type { Limits } from '../protocol/limits.js';
import type { FenceChange, ListedFence, Warning } from '../protocol/messages.js';
import { type Action, authorize, type Grant } from './grant.js';
import { badMessage, type Fields, optionalName, optionalNumber, requireName } from './wire/fields.js';

const CHANGES: readonly FenceChange[] = ['enter', 'exit', 'dwell', 'idle', 'cross'];
/** The members of a fence's event, which `lift` must not hide. */
const RESERVED = ['fence', 'change', 'reason', 'key', 'time', 'event', 'meta'];
/** It is copied into every event. */
const MAX_META_LENGTH = 64 * 1024;
const MAX_SECONDS = 1e9;

/** The fences of a stream that a token may see: all, or those of its own scope. */
export function visibleScope(grant: Grant, stream: string): string | undefined {
  const written = writtenConfinement(grant, 'subscribe', stream);
  return written === undefined ? undefined : scopeOf(written);
}

/** What names a fence. Only a token that sees all of the stream may name another scope than its own. */
export function fenceNameOf(
  fields: Fields,
  grant: Grant,
  { nameLength }: Limits,
): Pick<ListedFence, 'stream' | 'name' | 'scope'> {
  const stream = requireName(fields, 'stream', nameLength);
  const own = visibleScope(grant, stream);
  const name = requireName(fields, 'name', nameLength);
  const scope = optionalName(fields, 'scope', nameLength) ?? own;
  if (own !== undefined && scope !== own)
    throw new RangecastError('forbidden', 'The token may not use the fences of another "scope".');
  return { stream, name, scope };
}

export function fenceOf(fields: Fields, grant: Grant, limits: Limits, warnings: Warning[]): ListedFence {
  const named = fenceNameOf(fields, grant, limits);
  const to = requireName(fields, 'to', limits.nameLength);
  const seconds = (field: string): number | undefined =>
    optionalNumber(
      fields,
      field,
      (value) => value > 0 && value < MAX_SECONDS,
      'a positive number of seconds',
    );
  const times = { dwell: seconds('dwell'), idle: seconds('idle') };
  const detect = detectOf(fields, times, warnings);
  const lift = liftOf(fields);
  const [filter, margin, ignore, meta] = [fields.filter, fields.margin, fields.ignore, fields.meta].map(
    (value) => value ?? undefined,
  );
  if (meta !== undefined && stringifyJson(meta).length > MAX_META_LENGTH)
    throw new RangecastError('too_large', `"meta" has more than ${MAX_META_LENGTH} characters.`);
  if (detect.includes('cross')) checkCrossable(parseFilter(filter));
  const unlifted = attributesOf(authorize(grant, 'publish', to) ?? []).filter(
    (attribute) => !lift?.includes(attribute),
  );
  if (unlifted.length > 0) {
    const cause = `The token may publish on ${JSON.stringify(to)} only inside its filter, so "lift" must have ${JSON.stringify(unlifted)}.`;
    throw new RangecastError('forbidden', cause);
  }
  const given = fields.confine ?? [];
  if (!Array.isArray(given)) throw badMessage('"confine" must be the list that "fences" gave.');
  const confinements = [
    ...given,
    writtenConfinement(grant, 'subscribe', named.stream),
    writtenConfinement(grant, 'publish', to),
  ];
  const confine = [
    ...new Map(
      confinements.filter((each) => each !== undefined).map((each) => [stringifyJson(each), each]),
    ).values(),
  ];
  return {
    ...named,
    filter,
    to,
    detect,
    ...times,
    margin: margin as ListedFence['margin'],
    ignore,
    meta,
    lift,
    confine: confine.length > 0 ? confine : undefined,
  };
}

/** Throws unless the grant allows this. Returns its filter as the token has it, which stays readable in later releases. */
function writtenConfinement(grant: Grant, action: Action, stream: string): unknown {
  if (authorize(grant, action, stream) === undefined) return undefined;
  const written = grant.writtenConfinement?.(action, stream);
  if (written === undefined)
    throw new RangecastError('forbidden', 'The filter of this token cannot be stored with a fence.');
  return written;
}

function detectOf(
  fields: Fields,
  times: Record<'dwell' | 'idle', number | undefined>,
  warnings: Warning[],
): FenceChange[] {
  const timed = (['dwell', 'idle'] as const).filter((change) => times[change] !== undefined);
  const detect = fields.detect ?? ['enter', 'exit', ...timed];
  if (!Array.isArray(detect) || detect.length === 0 || !detect.every((change) => CHANGES.includes(change)))
    throw badMessage(`"detect" must list some of ${CHANGES.join(', ')}.`);
  for (const change of ['dwell', 'idle'] as const) {
    if (detect.includes(change) && times[change] === undefined)
      throw badMessage(`To detect "${change}", give its seconds in "${change}".`);
    if (!detect.includes(change) && times[change] !== undefined)
      warnings.push({
        code: 'unused_option',
        message: `"${change}" has no effect, since "detect" does not list it.`,
      });
  }
  return [...new Set<FenceChange>(detect)];
}

function liftOf({ lift }: Fields): string[] | undefined {
  if (lift === undefined || lift === null) return undefined;
  const { attributes, nameLength } = FILTER_LIMITS;
  const isPath = (path: unknown): boolean =>
    typeof path === 'string' && path !== '' && path.length <= nameLength;
  if (!Array.isArray(lift) || lift.length > attributes || !lift.every(isPath))
    throw badMessage(`"lift" must be a list of up to ${attributes} attributes, such as ["tenant"].`);
  const hidden = lift.find((path: string) => RESERVED.includes(path.split('.')[0]));
  if (hidden !== undefined)
    throw badMessage(
      `"lift" cannot have ${JSON.stringify(hidden)}, since a fence's event has such a member of its own.`,
    );
  return lift;
}
