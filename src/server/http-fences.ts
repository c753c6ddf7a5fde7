/** `GET`, `PUT` and `DELETE` of `/fences/NAME`. */

import { checkUniqueKeys } from '../filter/refusal.js';
import { RangecastError } from '../protocol/errors.js';
import { parseJson, stringifyJson } from '../protocol/json.js';
import { isRecord } from '../protocol/values.js';
import type { HttpCall, HttpSessions } from './http-session.js';
import { replyEvents, replyJson } from './reply.js';
import { StreamTarget } from './stream-target.js';

export const FENCES_PATH = '/fences/';

/** One page. */
export async function listFences(sessions: HttpSessions, call: HttpCall): Promise<void> {
  const target = new StreamTarget(call.request, FENCES_PATH, ['limit', 'after']);
  const { events, partial, next, warnings } = await sessions.read(call, {
    op: 'fences',
    stream: target.stream,
    limit: target.number('limit'),
    after: target.text('after'),
  });
  replyEvents(call.response, 'fences', events, { partial, next, warnings: target.warningsWith(warnings) });
}

export async function putFence(sessions: HttpSessions, call: HttpCall): Promise<void> {
  const target = new StreamTarget(call.request, FENCES_PATH, ['name']);
  const named = { stream: target.stream, name: target.required('name') };
  const { warnings } = await sessions.withBody(call.request, (text) => {
    const definition = readDefinition(text);
    for (const [field, value] of Object.entries(named)) {
      if ((definition[field] ?? value) !== value)
        throw new RangecastError('bad_message', `The body has another "${field}" than the URL.`);
    }
    return sessions.write(call, stringifyJson({ ...definition, ...named, op: 'fence', id: 1 }));
  });
  replyJson(call.response, 200, { stored: named.name, warnings: target.warningsWith(warnings) });
}

export async function deleteFence(sessions: HttpSessions, call: HttpCall): Promise<void> {
  const target = new StreamTarget(call.request, FENCES_PATH, ['name', 'scope']);
  const name = target.required('name');
  const message = { op: 'unfence', id: 1, stream: target.stream, name, scope: target.text('scope') };
  const { warnings } = await sessions.write(call, JSON.stringify(message));
  replyJson(call.response, 200, { removed: name, warnings: target.warningsWith(warnings) });
}

function readDefinition(text: string): Record<string, unknown> {
  const expected = 'Send an object such as {"filter": "speed > 100", "to": "alerts"}.';
  let definition: unknown;
  try {
    definition = parseJson(text);
  } catch (error) {
    throw new RangecastError('bad_frame', `The body is not JSON: ${(error as Error).message}. ${expected}`);
  }
  if (!isRecord(definition)) throw new RangecastError('bad_message', `The body is not a fence. ${expected}`);
  // Parsing keeps only the last of two conditions on one attribute.
  checkUniqueKeys(text);
  return definition;
}
