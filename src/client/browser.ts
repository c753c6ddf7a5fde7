/** `rangecast/client` for browsers, and for any runtime with a global `WebSocket`. */

import { EXPLAIN_PARAMETER } from '../protocol/messages.js';
import { type Client, dial } from './client.js';
import type { OpenSocket } from './connection/socket.js';
import type { BrokerAddress, ClientOptions } from './types.js';

export * from './public.js';

/**
 * Browsers hide why an upgrade was refused, so this asks the broker to refuse an origin in a message. A query of the
 * application's own may be signed, and is left alone.
 */
function explained(address: string): string {
  const url = new URL(address);
  if (Array.from(url.searchParams.keys()).every((name) => name === 'token'))
    url.searchParams.set(EXPLAIN_PARAMETER, '');
  return url.href;
}

const openSocket: OpenSocket = (url, subprotocol, handler) => {
  const socket = new WebSocket(explained(url), subprotocol);
  socket.binaryType = 'arraybuffer';
  socket.onopen = () => handler.open();
  socket.onmessage = ({ data }) => handler.frame(typeof data === 'string' ? data : new Uint8Array(data));
  // Browsers hide the reason for a failed dial from scripts. It is in the developer console.
  socket.onclose = ({ code, reason }) => handler.closed(reason || `closed with status ${code}`);
  return {
    send(data) {
      const text = subprotocol === undefined && typeof data !== 'string';
      socket.send(text ? new TextDecoder().decode(data) : (data as string | Uint8Array<ArrayBuffer>));
    },
    close: () => socket.close(1000),
  };
};

/** Connects to a mesh through one of the given brokers, and stays connected until `close`. */
export function connect(
  url: BrokerAddress | readonly BrokerAddress[],
  options: ClientOptions = {},
): Promise<Client> {
  return dial(url, options, openSocket);
}
