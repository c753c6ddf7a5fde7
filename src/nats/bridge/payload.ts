/** Turns a NATS message into an event's JSON text, in UTF-8. This is the bridge's hot path. */

import { isUtf8 } from 'node:buffer';
import { Match, type Msg } from 'nats';
import { checkEvent } from '../../client/arguments.js';
import { CLIENT_LIMITS } from '../../client/limits.js';
import { nesting, skipSpace, skipValue } from '../../match/json-syntax.js';
import { decodeCbor } from '../../protocol/cbor.js';
import { parseJson, stringifyJson } from '../../protocol/json.js';
import type { EventData } from '../../protocol/messages.js';
import { setMember } from '../../protocol/values.js';
import type { InRoute } from './options.js';
import type { SubjectPattern } from './subjects.js';

const OPEN_BRACE = 0x7b;
const utf8 = new TextDecoder('utf-8', { fatal: true });

/** The function that it returns throws for a message that the mesh would refuse. */
export function payloadReader(
  route: InRoute,
  pattern: SubjectPattern,
): (message: Msg, data: Buffer) => Buffer {
  const { format = 'json', key, subjectAttribute } = route;
  const liftedHeaders = Object.entries(route.headers ?? {});
  const lifts = pattern.lifts || subjectAttribute !== undefined || liftedHeaders.length > 0;

  const readWhole = (message: Msg, data: Buffer): Buffer => {
    const event = format === 'cbor' ? decodeCbor(data) : parseJson(utf8.decode(data));
    checkEvent(event, {});
    const lifted = pattern.lifts ? pattern.attributes(message.subject) : [];
    if (subjectAttribute !== undefined) lifted.push([subjectAttribute, message.subject]);
    for (const [name, attribute] of liftedHeaders) {
      const [value] = message.headers?.values(name, Match.IgnoreCase) ?? [];
      if (value !== undefined) lifted.push([attribute, value]);
    }
    for (const [attribute, value] of lifted) setMember(event as EventData, attribute, value);
    checkEvent(event, route);
    return Buffer.from(stringifyJson(event, CLIENT_LIMITS.nesting));
  };
  if (format === 'cbor' || lifts || key !== undefined) return readWhole;

  // An event that needs no change is checked without being built. What fails is read whole, for the reason.
  return (message, data) => (isJsonObject(data) && isUtf8(data) ? data : readWhole(message, data));
}

/** The text is spliced into a frame, so it must be exactly one object. */
function isJsonObject(bytes: Buffer): boolean {
  const start = skipSpace(bytes, 0);
  if (bytes[start] !== OPEN_BRACE) return false;
  try {
    nesting.deepest = 0;
    return (
      skipSpace(bytes, skipValue(bytes, start)) === bytes.length && nesting.deepest <= CLIENT_LIMITS.nesting
    );
  } catch {
    return false;
  }
}
