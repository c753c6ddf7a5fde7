/** Turns an HTTP request into a client that sends one message, so that it meets the same rules as any other. */

import type { IncomingMessage } from 'node:http';
import type { Broker } from '../broker/broker.js';
import type { Grant } from '../broker/grant.js';
import { Deferred } from '../core/deferred.js';
import { RangecastError } from '../protocol/errors.js';
import { parseJson } from '../protocol/json.js';
import type { BrokerMessage, OkMessage, ResultMessage } from '../protocol/messages.js';
import type { Uploads } from './uploads.js';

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

  /** Sends a message with an id, given as JSON. Resolves with the answer, and rejects with a refusal. */
  async ask<A extends OkMessage | ResultMessage = OkMessage>(
    json: string,
    grant: Grant | undefined,
  ): Promise<A> {
    const answered = new Deferred<A>();
    let open = true;
    const session = this.broker.acceptClient(
      {
        send(bytes) {
          for (const message of [parseJson(bytes.toString())].flat() as BrokerMessage[]) {
            if (message.op === 'ok' || message.op === 'result') answered.resolve(message as A);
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
      if (open) session.frame(Buffer.from(json), false);
      return await answered.promise;
    } finally {
      session.closed();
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
