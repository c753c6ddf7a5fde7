/** `GET` and `DELETE` of `/values/NAME`. */

import { RangecastError } from '../protocol/errors.js';
import type { HttpCall, HttpSessions } from './http-session.js';
import { replyEvents, replyJson } from './reply.js';
import { StreamTarget } from './stream-target.js';

export const VALUES_PATH = '/values/';

const QUERY_PARAMETERS = ['filter', 'fields', 'limit', 'after', 'count', 'nearest', 'skyline', 'aggregate'];

export async function queryValues(sessions: HttpSessions, call: HttpCall): Promise<void> {
  const target = new StreamTarget(call.request, VALUES_PATH, QUERY_PARAMETERS);
  const { events, partial, count, next, distances, warnings } = await sessions.read(call, {
    op: 'query',
    stream: target.stream,
    filter: target.text('filter'),
    fields: target.list('fields'),
    limit: target.number('limit'),
    after: target.text('after'),
    count: target.flag('count'),
    nearest: target.json('nearest'),
    skyline: target.json('skyline'),
    aggregate: target.json('aggregate'),
  });
  const rest = { partial, count, next, distances, warnings: target.warningsWith(warnings) };
  replyEvents(call.response, 'events', events, rest);
}

export async function deleteValues(sessions: HttpSessions, call: HttpCall): Promise<void> {
  const target = new StreamTarget(call.request, VALUES_PATH, ['key', 'filter']);
  const [keys, filter] = [target.all('key'), target.text('filter')];
  if (keys.length > 0 === (filter !== undefined)) {
    const message =
      'Give either ?key=…, once for each key, or ?filter=…. To delete every value, give ?filter={}.';
    throw new RangecastError('bad_message', message);
  }
  const deleted = filter === undefined ? keys : undefined;
  const message = { op: 'del', id: 1, stream: target.stream, keys: deleted, filter };
  const { count, warnings } = await sessions.write(call, JSON.stringify(message));
  replyJson(call.response, 200, { deleted, count, warnings: target.warningsWith(warnings) });
}
