/** The options that each method takes. The broker knows those of queries and fences, and warns by itself. */

import { didYouMean } from '../core/spelling.js';
import type { Warning } from '../protocol/messages.js';
import type { AbortOptions, ClientOptions, PublishOptions, SubscribeOptions, TrackOptions } from './types.js';

/** It does not compile unless it lists exactly the options of `T`. */
const namesOf = <T>(names: Record<keyof T, 1>): readonly string[] => Object.keys(names);

const ABORT = namesOf<AbortOptions>({ signal: 1 });

const OPTION_NAMES = {
  connect: namesOf<ClientOptions>({
    format: 1,
    token: 1,
    tls: 1,
    discover: 1,
    movable: 1,
    connectTimeout: 1,
    keepTrying: 1,
    closeTimeout: 1,
    queueBytes: 1,
    publisherPrefix: 1,
    compress: 1,
    signal: 1,
    onWarning: 1,
    onState: 1,
    onGap: 1,
    onError: 1,
  }),
  publish: namesOf<PublishOptions>({ key: 1, ttl: 1, order: 1, merge: 1, radius: 1 }),
  subscribe: namesOf<SubscribeOptions>({
    cursor: 1,
    since: 1,
    until: 1,
    share: 1,
    fields: 1,
    buffer: 1,
    signal: 1,
    onGap: 1,
    onCursor: 1,
  }),
  track: namesOf<TrackOptions>({
    margin: 1,
    conflate: 1,
    fields: 1,
    aggregate: 1,
    signal: 1,
    onChange: 1,
    onGap: 1,
  }),
  update: ['aggregate'],
  unfence: ['scope'],
  ready: ABORT,
  flush: ABORT,
  sample: ABORT,
  streams: ABORT,
  fences: ABORT,
};

export type MethodWithOptions = keyof typeof OPTION_NAMES;

/** A warning for each option that the method does not have, or for options that are no object. */
export function unknownOptions(method: MethodWithOptions, options: unknown): Warning[] | undefined {
  const known = OPTION_NAMES[method];
  if (options === undefined) return undefined;
  if (typeof options !== 'object')
    return [warning(`The options of "${method}" must be an object, so the ${typeof options} is ignored.`)];
  let warnings: Warning[] | undefined;
  for (const name in options) {
    if (known.includes(name) || options[name as keyof object] === undefined) continue;
    const start = name.slice(0, 40);
    warnings ??= [];
    warnings.push(
      warning(
        `"${method}" has no option ${JSON.stringify(start)}, so it is ignored.${didYouMean(start, known)}`,
      ),
    );
  }
  return warnings;
}

function warning(message: string): Warning {
  return { code: 'unknown_option', message };
}
