/** `rangecast/client` for Node. */

import WebSocket from 'ws';
import { type Client, dial } from './client.js';
import type { OpenSocket } from './connection/socket.js';
import type { ClientOptions } from './types.js';

export * from './public.js';

/** Room for a large query result, and just under the longest string that V8 makes. */
const MAX_FRAME_BYTES = 500 * 1024 * 1024;
/** A frozen broker never answers a close, and must not keep the process alive. */
const CLOSE_MS = 500;
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/;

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
    socket.on('error', (error: NodeJS.ErrnoException) => {
      // A name with several addresses fails with an AggregateError, which has only a code.
      failure = error.message || (error.code ?? '');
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
export function connect(url: string | readonly string[], options: ClientOptions = {}): Promise<Client> {
  return dial(url, options, socketOpener(options));
}
