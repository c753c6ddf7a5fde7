/** Finds the JetStream streams behind a route, and their settings. */

import type { StreamConfig } from 'nats';
import { isForbidden, manage, streamsFor } from '../connection/jetstream-api.js';
import type { NatsClient } from '../connection/nats-client.js';
import { isSystemSubject, startsWithWildcard } from './subjects.js';

export interface FoundStream {
  readonly name: string;
  /** Undefined if the user may not ask. Callers then assume the settings that need the most care. */
  readonly config: StreamConfig | undefined;
}

export async function describeStream(nats: NatsClient, name: string): Promise<FoundStream> {
  try {
    return { name, config: (await manage(nats, ({ streams }) => streams.info(name))).config };
  } catch (error) {
    if (isForbidden(error)) return { name, config: undefined };
    throw error;
  }
}

/** The streams that hold subjects of the pattern. A leading wildcard leaves out buckets and journals. */
export async function findStreams(nats: NatsClient, pattern: string): Promise<FoundStream[]> {
  const names = await streamsFor(nats, pattern);
  const streams = await Promise.all(names.map((name) => describeStream(nats, name)));
  return startsWithWildcard(pattern) ? streams.filter((stream) => !isSystemStream(stream)) : streams;
}

function isSystemStream({ name, config }: FoundStream): boolean {
  return config?.subjects?.every(isSystemSubject) ?? /^(KV|OBJ)_/.test(name);
}
