/** Reads a message's headers. The library throws for a name such as `Trace Id`, which the server lets through. */

import type { Msg } from 'nats';
import { asBuffer } from '../../core/bytes.js';

/** The library has no public way to the bytes of the headers, which come before the payload. */
interface MessageInternals {
  _rdata?: Uint8Array;
}

/** By name in lower case, each header's first value. */
export type MessageHeaders = ReadonlyMap<string, string>;

const NONE: MessageHeaders = new Map();

export function headersOf(message: Msg): MessageHeaders {
  const whole = (message as MessageInternals)._rdata;
  const length = (whole?.length ?? 0) - message.data.length;
  if (whole === undefined || length === 0) return NONE;
  const headers = new Map<string, string>();
  // The first line is the version.
  for (const line of asBuffer(whole).toString('utf8', 0, length).split('\r\n').slice(1)) {
    const colon = line.indexOf(':');
    const name = line.slice(0, colon).toLowerCase();
    if (colon > 0 && !headers.has(name)) headers.set(name, line.slice(colon + 1).trim());
  }
  return headers;
}
