/** Turns a NATS message into an event's JSON text, in UTF-8. This is the bridge's hot path. */

import { isUtf8 } from 'node:buffer';
import { checkEvent } from '../../client/arguments.js';
import { CLIENT_LIMITS } from '../../client/limits.js';
import { readAttribute } from '../../filter/attribute.js';
import { nesting, skipSpace, skipValue } from '../../match/json-syntax.js';
import { decodeCbor } from '../../protocol/cbor.js';
import { parseJson, stringifyJson } from '../../protocol/json.js';
import type { EventData } from '../../protocol/messages.js';
import { setMember } from '../../protocol/values.js';
import type { MessageHeaders } from './message-headers.js';
import type { InRoute } from './options.js';
import { ORIGIN_HEADER } from './origin.js';
import type { SubjectPattern } from './subjects.js';

const OPEN_BRACE = 0x7b;
const utf8 = new TextDecoder('utf-8', { fatal: true });

/** Throws for a message that the mesh would refuse. */
export type PayloadReader = (subject: string, headers: MessageHeaders, data: Buffer) => Buffer;

export function payloadReader(route: InRoute, pattern: SubjectPattern): PayloadReader {
  const { format = 'json', key, subjectAttribute } = route;
  const liftedHeaders = Object.entries(route.headers ?? {});
  const lifts = pattern.lifts || subjectAttribute !== undefined || liftedHeaders.length > 0;

  const readWhole: PayloadReader = (subject, headers, data) => {
    const event = format === 'cbor' ? decodeCbor(data) : parseJson(utf8.decode(data));
    checkEvent(event, {});
    const escaped = (attribute: string, text: string): boolean =>
      headers.has(ORIGIN_HEADER.toLowerCase()) || readAttribute(event as EventData, attribute) === text;
    const lifted = pattern.lifts ? pattern.attributes(subject, escaped) : [];
    if (subjectAttribute !== undefined) lifted.push([subjectAttribute, subject]);
    for (const [name, attribute] of liftedHeaders) {
      const value = headers.get(name.toLowerCase());
      if (value !== undefined) lifted.push([attribute, value]);
    }
    for (const [attribute, value] of lifted) setMember(event as EventData, attribute, value);
    checkEvent(event, route);
    return Buffer.from(stringifyJson(event, CLIENT_LIMITS.nesting));
  };
  if (format === 'cbor' || lifts || key !== undefined) return readWhole;

  // An event that needs no change is checked without being built. What fails is read whole, for the reason.
  return (subject, headers, data) =>
    isJsonObject(data) && isUtf8(data) ? data : readWhole(subject, headers, data);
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
