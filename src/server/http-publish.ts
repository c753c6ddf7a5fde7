/** `POST /streams/NAME`. The request becomes a client that sends one `pub`, so it meets the same rules. */

import type { IncomingMessage } from 'node:http';
import type { Broker } from '../broker/broker.js';
import type { Grant } from '../broker/grant.js';
import { Deferred } from '../core/deferred.js';
import { RangecastError } from '../protocol/errors.js';
import type { BrokerMessage, OkMessage, Warning } from '../protocol/messages.js';
import { targetOf } from './request.js';
import type { Uploads } from './uploads.js';
import { suggest } from './validation.js';

export const STREAMS_PATH = '/streams/';

const PARAMETERS = ['key', 'ttl', 'radius', 'token'];

export class HttpPublisher {
  constructor(
    private readonly broker: Pick<Broker, 'acceptClient'>,
    private readonly frameBytes: number,
    private readonly uploads: Uploads,
  ) {}

  /** Resolves with the number of events and any warnings, once the broker has acknowledged them. */
  async publish(
    request: IncomingMessage,
    grant: Grant | undefined,
  ): Promise<{ published: number; warnings?: Warning[] }> {
    const envelope = JSON.stringify({ op: 'pub', id: 1, ...readTarget(request) });
    const chunks: Buffer[] = [];
    try {
      await this.readBody(request, chunks);
      const { array, count } = readEvents(Buffer.concat(chunks));
      const { warnings } = await this.send(Buffer.from(`${envelope.slice(0, -1)},"events":${array}}`), grant);
      return { published: count, warnings };
    } finally {
      for (const chunk of chunks.splice(0)) this.uploads.add(-chunk.length);
    }
  }

  private async readBody(request: IncomingMessage, chunks: Buffer[]): Promise<void> {
    const { frameBytes, uploads } = this;
    let size = 0;
    const declared = Number(request.headers['content-length'] ?? 0);
    // Destroying the request would take the socket with it, and the refusal would never arrive.
    for await (const chunk of request.iterator({ destroyOnReturn: false })) {
      size += chunk.length;
      if (Math.max(size, declared) > frameBytes) {
        throw new RangecastError(
          'too_large',
          `The body has more than ${frameBytes} bytes (the limit frameBytes).`,
        );
      }
      if (uploads.bytes + chunk.length > uploads.limit) {
        throw new RangecastError(
          'too_many',
          `Uploads in progress fill ${uploads.limit} bytes (the limit uploadBytes).`,
        );
      }
      uploads.add(chunk.length);
      chunks.push(chunk);
    }
  }

  private async send(frame: Buffer, grant: Grant | undefined): Promise<OkMessage> {
    const answered = new Deferred<OkMessage>();
    let open = true;
    const session = this.broker.acceptClient(
      {
        send(bytes) {
          for (const message of [JSON.parse(bytes.toString())].flat() as BrokerMessage[]) {
            if (message.op === 'ok') answered.resolve(message);
            if (message.op === 'error') answered.reject(new RangecastError(message.code, message.message));
          }
        },
        close(_status, reason) {
          open = false;
          answered.reject(new RangecastError('unavailable', `The broker closed the request (${reason}).`));
        },
        pause() {},
        resume() {},
        buffered: 0,
      },
      'json',
      grant,
    );
    try {
      if (open) session.frame(frame, false);
      return await answered.promise;
    } finally {
      session.closed();
    }
  }
}

function readTarget(request: IncomingMessage): object {
  const { path, query } = targetOf(request);
  for (const name of query.keys()) {
    if (PARAMETERS.includes(name)) continue;
    const message = `There is no parameter ${JSON.stringify(name.slice(0, 80))}. ${suggest(name, PARAMETERS)}`;
    throw new RangecastError('bad_message', message);
  }
  const number = (name: string): number | undefined => {
    const text = query.get(name);
    if (text === null) return undefined;
    if (text.trim() !== '' && Number.isFinite(Number(text))) return Number(text);
    throw new RangecastError('bad_message', `The parameter "${name}" must be a number.`);
  };
  const options = { key: query.get('key') ?? undefined, ttl: number('ttl'), radius: number('radius') };
  try {
    return { stream: decodeURIComponent(path.slice(STREAMS_PATH.length)), ...options };
  } catch {
    throw new RangecastError('bad_message', 'The name of the stream is not percent-encoded UTF-8.');
  }
}

/** The events as a JSON array in the sender's own spelling, which keeps every digit. */
function readEvents(body: Buffer): { array: string; count: number } {
  const text = decode(body);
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

function decode(body: Buffer): string {
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(body);
  } catch {
    throw new RangecastError(
      'bad_frame',
      'The body must be uncompressed UTF-8. "rangecast pub" reads other encodings.',
    );
  }
}

function tryParse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    return error;
  }
}
