/** The client's sockets, time and randomness. Node, browsers and the simulator each supply their own. */

import type { Clock, Random } from '../../core/clock.js';

export type SocketFrame = string | Uint8Array;

/** None of these is called before `OpenSocket` has returned. */
export interface SocketHandler {
  open(): void;
  frame(data: SocketFrame): void;
  /** The dial failed or the connection ended. `cause` is the broker's close reason, if it gave one. */
  closed(cause: string): void;
}

export interface Socket {
  /** Without a subprotocol every frame is text, so bytes are then its UTF-8. */
  send(data: SocketFrame): void;
  close(): void;
}

export type OpenSocket = (url: string, subprotocol: string | undefined, handler: SocketHandler) => Socket;

export interface Platform {
  clock: Clock;
  random: Random;
  open: OpenSocket;
}
