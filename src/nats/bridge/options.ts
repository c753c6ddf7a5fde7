/** The bridge's public options, and their validation. */

import { checkStream } from '../../client/arguments.js';
import { parseUrls } from '../../client/connection/addresses.js';
import type { ClientOptions } from '../../client/types.js';
import type { Logger } from '../../core/logger.js';
import { type FilterInput, parseFilter } from '../../filter/parse.js';
import { DEFAULT_LIMITS } from '../../protocol/limits.js';
import type { Format } from '../../protocol/messages.js';
import { parseNatsUrls } from '../connection/access.js';
import { checkName } from '../connection/jetstream-api.js';
import type { NatsAccess } from '../types.js';
import { checkPlainSubject, SubjectPattern, SubjectTemplate } from './subjects.js';

/** From NATS subjects to a stream. */
export interface InRoute {
  /** May hold `*` and `>`. `{name}` or `{name:number}` is a `*` whose token becomes that attribute. */
  subject: string;
  stream: string;
  /** How payloads are encoded. The default is `json`. */
  format?: Format;
  /** An attribute to hold the whole subject. */
  subjectAttribute?: string;
  /** By header name, the attribute to hold that header's value. */
  headers?: Record<string, string>;
  /** The attribute that holds each event's key. The event becomes that key's current value. */
  key?: string;
  /** With `key`: an event whose time in this attribute is older than the current value's does not replace it. */
  order?: string;
  /** With `key`: each event is a JSON merge patch on the current value. */
  merge?: boolean;
  /** Bridges with the same queue share the messages. By default, those with the same route and `name` do. */
  queue?: string;
  /** Read through a durable JetStream consumer, and acknowledge only once the mesh has. */
  jetstream?: boolean;
  /** With `jetstream`: the JetStream stream to read. By default, the only one that holds the subject. */
  natsStream?: string;
}

/** From a stream to NATS subjects. */
export interface OutRoute {
  stream: string;
  /** `{path}` stands for the value of that attribute, as in `alerts.{region}`. */
  subject: string;
  filter?: FilterInput;
  /** How payloads are encoded. The default is `json`. */
  format?: Format;
  /** Wait for JetStream's acknowledgements, and keep the cursor in JetStream. */
  jetstream?: boolean;
}

export interface BridgeOptions {
  /** `nats://HOST:PORT`, or several with commas between. */
  nats: string;
  natsAccess?: NatsAccess;
  /** One or more brokers of the mesh. */
  url: string | readonly string[];
  /** For the mesh. */
  token?: ClientOptions['token'];
  tls?: ClientOptions['tls'];
  in?: readonly InRoute[];
  out?: readonly OutRoute[];
  /** Bridges between the same NATS and the same mesh must share a name, and others must not. */
  name?: string;
  /** A subject for messages and events that cannot be passed on. */
  deadLetter?: string;
  /** How much of a core NATS subscription may wait for the mesh. The rest is dropped. The default is 64 MiB. */
  bufferBytes?: number;
  log?: Logger;
  /** Gives up waiting for the two sides. It has no effect once the bridge has started. */
  signal?: AbortSignal;
}

export const DEFAULT_NAME = 'rangecast';
export const DEFAULT_BUFFER_BYTES = 64 * 1024 * 1024;
const STREAM_NAME = /^[^\p{Cc}\p{Z}.*>/\\]{1,255}$/u;

/** Throws an error that names the first fault. It needs no connection. */
export function checkBridgeOptions(options: BridgeOptions): void {
  const { in: inRoutes = [], out: outRoutes = [], name, deadLetter, bufferBytes } = options;
  parseNatsUrls(options.nats);
  parseUrls(options.url);
  if (inRoutes.length + outRoutes.length === 0)
    throw new Error('A bridge needs at least one route, in or out');
  checkName('name', name);
  if (deadLetter !== undefined) checkPlainSubject(deadLetter);
  if (bufferBytes !== undefined && !(bufferBytes > 0)) throw new Error('The buffer must be a positive size');
  for (const { stream, format } of [...inRoutes, ...outRoutes]) {
    checkStream(stream);
    if (stream.length > DEFAULT_LIMITS.nameLength) {
      throw new Error(`A stream's name may have at most ${DEFAULT_LIMITS.nameLength} characters`);
    }
    if (![undefined, 'json', 'cbor'].includes(format)) throw new Error('The format must be json or cbor');
  }
  for (const route of inRoutes) {
    new SubjectPattern(route.subject);
    checkName('queue', route.queue);
    if ((route.order !== undefined || route.merge) && route.key === undefined)
      throw new Error('A route with "order" or "merge" needs a "key"');
    if (route.natsStream !== undefined && !route.jetstream)
      throw new Error('A route with "natsStream" needs "jetstream"');
    if (route.natsStream !== undefined && !STREAM_NAME.test(route.natsStream))
      throw new Error(`${JSON.stringify(route.natsStream)} is not the name of a JetStream stream`);
    if (route.order === '') throw new Error('"order" must be the name of an attribute');
  }
  for (const route of outRoutes) {
    new SubjectTemplate(route.subject);
    parseFilter(route.filter);
  }
}
