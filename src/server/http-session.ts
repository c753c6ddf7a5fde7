/** Turns an HTTP request into a client of the broker, so that it meets the same rules as any other. */

import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Broker } from '../broker/broker.js';
import type { Grant } from '../broker/grant.js';
import type { ClientHandler, ClientSocket } from '../broker/wire/socket.js';
import { Deferred } from '../core/deferred.js';
import type { EventBlock } from '../match/event-block.js';
import { scanFrame } from '../match/frame-scan.js';
import { RangecastError } from '../protocol/errors.js';
import type { BrokerMessage, OkMessage, ResultMessage } from '../protocol/messages.js';
import { whenOver } from './reply.js';
import type { Uploads } from './uploads.js';

const NO_LIMITS = { nesting: Number.POSITIVE_INFINITY, eventBytes: Number.POSITIVE_INFINITY };

/** A request whose token has been checked. On an open broker it has no grant. */
export interface HttpCall {
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly grant: Grant | undefined;
}

/** A message from the broker. Its events stay the text that was published, which keeps every digit. */
export type Received<M = BrokerMessage> = M extends unknown
  ? Omit<M, 'events'> & { events: 'events' extends keyof M ? EventBlock : undefined }
  : never;

export function readMessages(frame: Buffer): Received[] {
  return scanFrame(frame, NO_LIMITS).map(({ fields, events }) => ({ ...fields, events }) as Received);
}

export class HttpSessions {
  constructor(
    private readonly broker: Pick<Broker, 'acceptClient'>,
    private readonly frameBytes: number,
    private readonly uploads: Uploads,
  ) {}

  /** Reads the body as text. It counts as an upload until `use` has finished. */
  async withBody<T>(request: IncomingMessage, use: (text: string) => Promise<T>): Promise<T> {
    const chunks: Buffer[] = [];
    try {
      await this.readBody(request, chunks);
      return await use(decode(Buffer.concat(chunks)));
    } finally {
      for (const chunk of chunks.splice(0)) this.uploads.add(-chunk.length);
    }
  }

  /** Sends a frame of JSON to a new session, which lasts until the response is over. */
  open({ response, grant }: HttpCall, socket: ClientSocket, json: string): ClientHandler {
    const session = this.broker.acceptClient(socket, 'json', grant);
    whenOver(response, () => session.closed());
    session.frame(Buffer.from(json), false);
    return session;
  }

  /** Sends a message that writes. Resolves with the answer, even if the sender has gone, and rejects with a refusal. */
  async write({ grant }: HttpCall, json: string): Promise<Received<OkMessage>> {
    const socket = new AnswerSocket<OkMessage>();
    const session = this.broker.acceptClient(socket, 'json', grant);
    try {
      session.frame(Buffer.from(json), false);
      return await socket.answer.promise;
    } finally {
      session.closed();
    }
  }

  /** Sends a message that reads. Until the client has taken the response, that counts as the session's backlog. */
  async read<A extends OkMessage | ResultMessage = ResultMessage>(
    call: HttpCall,
    message: object,
  ): Promise<Received<A>> {
    const socket = new AnswerSocket<A>(call.response);
    const session = this.open(call, socket, JSON.stringify({ id: 1, ...message }));
    whenOver(call.response, () => socket.close(0, 'the client has gone'));
    const answer = await socket.answer.promise;
    setImmediate(() => session.drained());
    return answer;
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
}

/** The socket of a session that has one answer to give. */
class AnswerSocket<A> implements ClientSocket {
  readonly answer = new Deferred<Received<A>>();

  constructor(private readonly response?: ServerResponse) {}

  get buffered(): number {
    return this.response?.writableLength ?? 0;
  }

  send(frame: Buffer): void {
    for (const message of readMessages(frame)) {
      if (message.op === 'ok' || message.op === 'result')
        this.answer.resolve(message as unknown as Received<A>);
      if (message.op === 'error') this.answer.reject(new RangecastError(message.code, message.message));
    }
  }

  close(_status: number, reason: string): void {
    this.answer.reject(new RangecastError('unavailable', `The broker closed the request (${reason}).`));
  }

  abort(): void {
    this.response?.destroy();
  }

  pause(): void {}

  resume(): void {}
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
