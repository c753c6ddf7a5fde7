/** `POST /streams/NAME`. */

import type { Broker } from '../broker/broker.js';
import { OPEN_GRANT } from '../broker/grant.js';
import { RangecastError } from '../protocol/errors.js';
import type { Warning } from '../protocol/messages.js';
import { IdempotencyKeys, idempotencyKeyOf } from './http-idempotency.js';
import type { HttpCall, HttpSessions } from './http-session.js';
import { KeyedStreams } from './keyed-streams.js';
import { replyJson } from './reply.js';
import { STREAMS_PATH, StreamTarget } from './stream-target.js';

const PARAMETERS = ['key', 'ttl', 'radius', 'order', 'merge'];

const MISSING_KEY: Warning = {
  code: 'missing_key',
  message:
    'The stream has current values, and events without a key change no value, view or fence. Name the attribute that holds the key, as in ?key=id.',
};

export class HttpPublisher {
  private readonly idempotency: IdempotencyKeys;
  private readonly keyed: KeyedStreams;

  /** @param idempotencyMs How long an `Idempotency-Key` is remembered. */
  constructor(
    broker: Broker,
    private readonly sessions: HttpSessions,
    idempotencyMs: number,
  ) {
    this.idempotency = new IdempotencyKeys(broker, idempotencyMs);
    this.keyed = new KeyedStreams(broker);
  }

  /** Answers with the number of events and any warnings, once the broker has acknowledged them. */
  async post(call: HttpCall): Promise<void> {
    const { request, response, grant = OPEN_GRANT } = call;
    const target = new StreamTarget(request, STREAMS_PATH, PARAMETERS, 'ignored');
    const { stream } = target;
    const idempotencyKey = idempotencyKeyOf(request);
    const fields = {
      stream,
      key: target.text('key'),
      ttl: target.number('ttl'),
      radius: target.number('radius'),
      order: target.text('order'),
      merge: target.flag('merge'),
    };
    const warnings: Warning[] = [];
    const published = await this.sessions.withBody(request, async (text) => {
      const { array, count } = readEvents(text);
      // Without a publisher's name, `first` is ignored.
      const pub = `{"op":"pub","id":1,"first":1,${JSON.stringify(fields).slice(1, -1)},"events":${array}}`;
      const send = async (frame: string): Promise<void> => {
        warnings.push(...((await this.sessions.write(call, frame)).warnings ?? []));
      };
      if (idempotencyKey === undefined) await send(pub);
      else {
        const outcome = await this.idempotency.once(grant, stream, idempotencyKey, pub, (publisher) =>
          send(`[${JSON.stringify({ op: 'hello', publisher })},${pub}]`),
        );
        if (outcome === 'repeat') response.setHeader('idempotent-replayed', 'true');
      }
      return count;
    });
    const confinement = grant.confinement('publish', stream);
    if (fields.key !== undefined) this.keyed.forget(stream, confinement);
    else if (published > 0 && (await this.keyed.has(stream, confinement))) warnings.push(MISSING_KEY);
    replyJson(response, 200, { published, warnings: target.warningsWith(warnings) });
  }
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
