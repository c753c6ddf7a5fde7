/** `GET /streams/NAME`: a subscription as server-sent events. */

import { RangecastError } from '../protocol/errors.js';
import type { EventsMessage, Warning } from '../protocol/messages.js';
import { cursorOfId, END_MARK, EventIds } from './event-id.js';
import { EventStreamSocket } from './event-stream-socket.js';
import { type HttpCall, type HttpSessions, type Received, readMessages } from './http-session.js';
import { isTemporary, replyError } from './reply.js';
import type { Settings } from './settings.js';
import { STREAMS_PATH, StreamTarget } from './stream-target.js';

const PARAMETERS = 'filter fields cursor since until share track margin conflate aggregate'.split(' ');

const HEADERS = {
  'content-type': 'text/event-stream; charset=utf-8',
  // A proxy that compresses would hold events back, as nginx does unless it is told not to buffer.
  'cache-control': 'no-store, no-transform',
  'x-accel-buffering': 'no',
  'x-content-type-options': 'nosniff',
  // A leaving broker ends its streams, and their clients must not come back on the same connection.
  connection: 'close',
};
const RETRY_MS = 1000;
/** A view starts again from a snapshot, so its id says only that the client has been connected. */
const VIEW_ID = 'view';
/** A longer id is sent only with the last event of a message. */
const LONG_ID_LENGTH = 2048;

export function subscribe(sessions: HttpSessions, call: HttpCall, settings: Settings): void {
  const { request, response } = call;
  const target = new StreamTarget(request, STREAMS_PATH, PARAMETERS);
  const { stream } = target;
  const track = target.flag('track');
  const lastId = request.headers['last-event-id']?.toString() || undefined;
  if (lastId?.endsWith(END_MARK)) {
    // This is the one answer after which an `EventSource` stops without a fault.
    response.writeHead(204, { 'cache-control': 'no-store' }).end();
    return;
  }
  // An `EventSource` reconnects with its first URL, so the header overrules where that starts.
  const from = (track ? undefined : lastId) ?? (target.text('cursor') || undefined);
  const cursor = from === undefined ? undefined : cursorOfId(from, stream);
  const sub = {
    op: 'sub',
    id: 1,
    stream,
    filter: target.text('filter'),
    fields: target.list('fields'),
    cursor,
    since: cursor === undefined ? target.time('since') : undefined,
    until: target.time('until'),
    share: target.list('share')?.map((text) => (text === '' ? undefined : Number(text))),
    track,
    margin: target.json('margin'),
    conflate: target.number('conflate'),
    aggregate: target.json('aggregate'),
  };
  const ids = track ? undefined : new EventIds(stream, cursor);
  const events = new EventStream(call, target, ids, lastId !== undefined, settings);
  const session = sessions.open(call, events.socket, JSON.stringify([{ op: 'hello' }, sub]));
  response.on('drain', () => session.drained());
}

/** Writes a session's messages as server-sent events. The response begins once the subscription has been accepted. */
class EventStream {
  readonly socket: EventStreamSocket;

  /**
   * @param ids Absent for a view.
   * @param reconnected The client has been here before.
   */
  constructor(
    private readonly call: HttpCall,
    private readonly target: StreamTarget,
    private readonly ids: EventIds | undefined,
    private readonly reconnected: boolean,
    settings: Settings,
  ) {
    this.socket = new EventStreamSocket(call.response, (frame) => this.textsOf(frame), settings);
  }

  private *textsOf(frame: Buffer): Generator<string> {
    for (const message of readMessages(frame)) {
      if (this.call.response.writableEnded) return;
      yield* this.translate(message);
    }
  }

  private *translate(message: Received): Generator<string> {
    const { ids } = this;
    const { response } = this.call;
    switch (message.op) {
      case 'ok':
        yield this.begin() + this.accepted(message.warnings);
        break;
      case 'events':
        yield this.begin();
        yield* ids === undefined ? changeTexts(message) : eventTexts(message, ids);
        break;
      case 'cursor':
        ids?.replace(message.cursor);
        if (response.headersSent && ids !== undefined) yield `id: ${ids.latest}\n\n`;
        break;
      case 'gap':
        yield this.begin() + named('gap', { reason: message.reason });
        break;
      case 'end':
        yield `${this.begin()}id: ${ids?.latest}${END_MARK}\n${named('end', {})}`;
        this.socket.close();
        break;
      case 'error':
        yield this.fail(new RangecastError(message.code, message.message));
        break;
      case 'drain':
        if (!response.headersSent) yield this.fail(new RangecastError('draining', 'This broker is leaving.'));
        break;
      // The broker sends a beat only if it has sent nothing else, so each message must show.
      default:
        if (response.headersSent) yield ':\n\n';
    }
  }

  /** Writes the head if that is still to do, and returns what must come first. */
  private begin(): string {
    const { request, response } = this.call;
    if (response.headersSent) return '';
    response.writeHead(200, HEADERS);
    if (request.method === 'HEAD') response.end();
    const id = this.ids?.latest ?? VIEW_ID;
    return `retry: ${RETRY_MS}\n${id && `id: ${id}\n`}\n`;
  }

  private accepted(warnings: Warning[] | undefined): string {
    const texts = (this.target.warningsWith(warnings) ?? []).map((warning) => named('warning', warning));
    return texts.join('') + (this.ids === undefined ? named('ready', {}) : '');
  }

  /** An `EventSource` gives up after any status but 200, so one that reconnects is told to try again instead. */
  private fail(error: RangecastError): string {
    const { response } = this.call;
    this.socket.close();
    if (response.headersSent || (this.reconnected && isTemporary(error)))
      return this.begin() + named('error', { code: error.code, message: error.message });
    replyError(response, error);
    return '';
  }
}

function* eventTexts(message: Received<EventsMessage>, ids: EventIds): Generator<string> {
  const { events, source = '', base = 0, at = [] } = message;
  const last = events.count - 1;
  const prefix = ids.advance(source, base + at[last]);
  for (let row = 0; row <= last; row++) {
    const hasId = prefix !== '' && (row === last || prefix.length <= LONG_ID_LENGTH);
    yield `${hasId ? `id: ${prefix}${base + at[row]}\n` : ''}data: ${oneLine(events.text(row))}\n\n`;
  }
}

function* changeTexts({ events, changes, keys, reasons }: Received<EventsMessage>): Generator<string> {
  for (let row = 0; row < events.count; row++) {
    const head = JSON.stringify({
      change: changes?.[row],
      key: keys?.[row],
      reason: reasons?.[row] ?? undefined,
    });
    yield `data: ${head.slice(0, -1)},"event":${oneLine(events.text(row))}}\n\n`;
  }
}

function named(event: string, data: object): string {
  return `event: ${event}\ndata: ${JSON.stringify(data)}\n\n`;
}

/** In JSON, a line can break only between tokens. */
function oneLine(json: string): string {
  return json.replace(/[\r\n]\s*/g, '');
}
