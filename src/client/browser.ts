/** `rangecast/client` for browsers, and for any runtime with a global `WebSocket`. */

import { type Client, dial } from './client.js';
import type { OpenSocket } from './connection/socket.js';
import type { ClientOptions } from './types.js';

export * from './public.js';

const openSocket: OpenSocket = (url, subprotocol, handler) => {
  const socket = new WebSocket(url, subprotocol);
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
export function connect(url: string | readonly string[], options: ClientOptions = {}): Promise<Client> {
  return dial(url, options, openSocket);
}
