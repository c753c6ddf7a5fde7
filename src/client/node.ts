/** `rangecast/client` for Node. */

import type { IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import WebSocket from 'ws';
import { type Client, dial } from './client.js';
import type { OpenSocket } from './connection/socket.js';
import type { BrokerAddress, ClientOptions } from './types.js';

export * from './public.js';

/** Room for a large query result, and just under the longest string that V8 makes. */
const MAX_FRAME_BYTES = 500 * 1024 * 1024;
/** A frozen broker never answers a close, and must not keep the process alive. */
const CLOSE_MS = 500;
const MAX_REFUSAL_BYTES = 4096;
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

/** The sentence with which a broker has refused an upgrade, after a full stop. Nothing for any other response. */
async function reasonIn(response: IncomingMessage): Promise<string> {
  const { 'content-type': type, 'content-length': length } = response.headers;
  if (type !== 'application/json' || !(Number(length) <= MAX_REFUSAL_BYTES)) return '';
  const body = (await json(response).catch(() => undefined)) as { message?: unknown } | undefined;
  return typeof body?.message === 'string' ? `. ${body.message}` : '';
}

function socketOpener({ tls, compress = false }: ClientOptions): OpenSocket {
  return (url, subprotocol, handler) => {
    const { protocol, hostname } = new URL(url);
    // Masking keeps payloads from confusing proxies on the path. Under TLS and on loopback none sees them,
    // and a mask of zeros saves both ends a pass over every byte.
    const unseen = protocol === 'wss:' || LOOPBACK.test(hostname);
    const socket = new WebSocket(url, subprotocol, {
      ...(tls as WebSocket.ClientOptions),
      maxPayload: MAX_FRAME_BYTES,
      perMessageDeflate: compress,
      generateMask: unseen ? (mask) => void mask.fill(0) : undefined,
    });
    let failure = '';
    socket.on('open', () => handler.open());
    socket.on('message', (data: Buffer, binary) => handler.frame(binary ? data : data.toString()));
    socket.on('unexpected-response', async (_, response) => {
      failure = `Unexpected server response: ${response.statusCode}${await reasonIn(response)}`;
      socket.terminate();
    });
    socket.on('error', (error: NodeJS.ErrnoException) => {
      // A name with several addresses fails with an AggregateError, which has only a code.
      failure ||= error.message || (error.code ?? '');
    });
    socket.on('close', (status, reason) => {
      handler.closed(reason.toString() || failure || `closed with status ${status}`);
    });
    return {
      send: (data) => socket.send(data, { binary: subprotocol !== undefined }),
      close() {
        socket.close(1000);
        setTimeout(() => socket.terminate(), CLOSE_MS).unref();
      },
    };
  };
}

/** Connects to a mesh through one of the given brokers, and stays connected until `close`. */
export function connect(
  url: BrokerAddress | readonly BrokerAddress[],
  options: ClientOptions = {},
): Promise<Client> {
  return dial(url, options, socketOpener(options));
}
