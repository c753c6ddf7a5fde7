/** `GET`, `PUT` and `DELETE` of `/fences/NAME`. */

import type { IncomingMessage } from 'node:http';
import type { Grant } from '../broker/grant.js';
import { checkUniqueKeys } from '../filter/refusal.js';
import { RangecastError } from '../protocol/errors.js';
import { parseJson, stringifyJson } from '../protocol/json.js';
import type { ResultMessage } from '../protocol/messages.js';
import { isRecord } from '../protocol/values.js';
import type { HttpSessions } from './http-session.js';
import { StreamTarget } from './stream-target.js';

export const FENCES_PATH = '/fences/';

/** One page. */
export async function listFences(
  sessions: HttpSessions,
  request: IncomingMessage,
  grant: Grant | undefined,
): Promise<object> {
  const target = new StreamTarget(request, FENCES_PATH, ['limit', 'after']);
  const message = {
    op: 'fences',
    id: 1,
    stream: target.stream,
    limit: target.number('limit'),
    after: target.text('after'),
  };
  const { events, partial, next, warnings } = await sessions.ask<ResultMessage>(
    JSON.stringify(message),
    grant,
  );
  return { fences: events, partial, next, warnings };
}

export async function putFence(
  sessions: HttpSessions,
  request: IncomingMessage,
  grant: Grant | undefined,
): Promise<object> {
  const target = new StreamTarget(request, FENCES_PATH, ['name']);
  const named = { stream: target.stream, name: target.required('name') };
  return sessions.withBody(request, async (text) => {
    const definition = readDefinition(text);
    for (const [field, value] of Object.entries(named)) {
      if ((definition[field] ?? value) !== value)
        throw new RangecastError('bad_message', `The body has another "${field}" than the URL.`);
    }
    const { warnings } = await sessions.ask(
      stringifyJson({ ...definition, ...named, op: 'fence', id: 1 }),
      grant,
    );
    return { stored: named.name, warnings };
  });
}

export async function deleteFence(
  sessions: HttpSessions,
  request: IncomingMessage,
  grant: Grant | undefined,
): Promise<object> {
  const target = new StreamTarget(request, FENCES_PATH, ['name', 'scope']);
  const name = target.required('name');
  const message = { op: 'unfence', id: 1, stream: target.stream, name, scope: target.text('scope') };
  const { warnings } = await sessions.ask(JSON.stringify(message), grant);
  return { removed: name, warnings };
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
