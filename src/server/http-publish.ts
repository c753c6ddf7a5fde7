/** `POST /streams/NAME`. */

import type { IncomingMessage } from 'node:http';
import type { Grant } from '../broker/grant.js';
import { RangecastError } from '../protocol/errors.js';
import type { Warning } from '../protocol/messages.js';
import type { HttpSessions } from './http-session.js';
import { StreamTarget } from './stream-target.js';

export const STREAMS_PATH = '/streams/';

/** Resolves with the number of events and any warnings, once the broker has acknowledged them. */
export async function postEvents(
  sessions: HttpSessions,
  request: IncomingMessage,
  grant: Grant | undefined,
): Promise<{ published: number; warnings?: Warning[] }> {
  const target = new StreamTarget(request, STREAMS_PATH, ['key', 'ttl', 'radius', 'order', 'merge']);
  const envelope = JSON.stringify({
    op: 'pub',
    id: 1,
    stream: target.stream,
    key: target.text('key'),
    ttl: target.number('ttl'),
    radius: target.number('radius'),
    order: target.text('order'),
    merge: target.flag('merge'),
  });
  return sessions.withBody(request, async (text) => {
    const { array, count } = readEvents(text);
    const { warnings } = await sessions.ask(`${envelope.slice(0, -1)},"events":${array}}`, grant);
    return { published: count, warnings };
  });
}

/** The events as a JSON array in the sender's own spelling, which keeps every digit. */
function readEvents(text: string): { array: string; count: number } {
  if (text.trim() === '') throw new RangecastError('bad_event', 'The body is empty.');
  const whole = tryParse(text);
  if (Array.isArray(whole)) return { array: text, count: whole.length };
  if (!(whole instanceof SyntaxError)) return { array: `[${text}]`, count: 1 };
  const events: string[] = [];
  const lines = /[^\r\n]+/g;
  for (let line = lines.exec(text); line; line = lines.exec(text)) {
    if (line[0].trim() === '') continue;
    const event = tryParse(line[0]);
    if (event instanceof SyntaxError) {
      const number = text.slice(0, line.index).split(/\r\n?|\n/).length;
      const fault =
        events.length === 0
          ? `The body is not JSON: ${whole.message}`
          : `Line ${number} is not JSON: ${event.message}`;
      throw new RangecastError('bad_frame', `${fault}. Send an object, an array of objects, or JSON lines.`);
    }
    events.push(line[0]);
  }
  return { array: `[${events.join(',')}]`, count: events.length };
}

function tryParse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    return error;
  }
}
