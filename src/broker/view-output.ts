/** The options of a tracking `sub` that change only what its client is sent: `conflate` and `fields`. */

import type { Projection } from '../match/projection.js';
import type { BrokerContext } from '../protocol/context.js';
import type { Id } from '../protocol/messages.js';
import { Conflator } from '../views/conflator.js';
import type { VersionedValue, ViewSink } from '../views/view.js';
import type { Caller } from './session.js';
import { badMessage, type Fields, optionalNumber, projectionOf } from './wire/fields.js';

export interface OutputOptions {
  readonly conflate: number | undefined;
  readonly projection: Projection | undefined;
}

export const PLAIN_OUTPUT: OutputOptions = { conflate: undefined, projection: undefined };

const MAX_CONFLATE = 3_600_000;

/** Each projection's last value. An event goes to all of its views in a row, and they then share one in a message. */
const lastProjected = new WeakMap<Projection, { value: VersionedValue; projected: VersionedValue }>();

export function outputOptionsOf(fields: Fields, track: boolean): OutputOptions {
  const conflate = optionalNumber(
    fields,
    'conflate',
    (ms) => ms >= 0 && ms <= MAX_CONFLATE,
    `milliseconds, from 0 to ${MAX_CONFLATE}`,
  );
  for (const name of ['conflate', 'aggregate']) {
    if (fields[name] == null) continue;
    if (!track) throw badMessage(`"${name}" needs "track".`);
    if (fields.resumable === true)
      throw badMessage(`With "${name}" a view shows only the present, so it is not "resumable".`);
  }
  const projection = projectionOf(fields);
  // Each subscription keeps its options, and most have none.
  return conflate === undefined && projection === undefined ? PLAIN_OUTPUT : { conflate, projection };
}

/** Where a view's changes go by these options. With neither, that is `writer` itself. */
export function outputFor(
  context: BrokerContext,
  caller: Pick<Caller, 'readWindow'>,
  id: Id,
  writer: ViewSink,
  { conflate, projection }: OutputOptions,
): ViewSink {
  const present = (value: VersionedValue): VersionedValue =>
    projection ? project(projection, value) : value;
  if (conflate !== undefined) return new Conflator(context, id, conflate, caller.readWindow, writer, present);
  if (projection === undefined) return writer;
  return {
    backlog: writer.backlog,
    change: (id, change, key, value, cause, reason) =>
      writer.change(id, change, key, present(value), cause, reason),
    gap: (ids, reason) => writer.gap(ids, reason),
  };
}

export function isSameOutput(a: OutputOptions, b: OutputOptions): boolean {
  return a.conflate === b.conflate && a.projection === b.projection;
}

function project(projection: Projection, value: VersionedValue): VersionedValue {
  const last = lastProjected.get(projection);
  if (last?.value === value) return last.projected;
  const projected = { ...value, text: projection.text(value.text) };
  lastProjected.set(projection, { value, projected });
  return projected;
}
