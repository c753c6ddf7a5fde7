/** All that the client needs from the world. Node, browsers and the simulator each supply their own. */

import type { Clock, Random } from '../../core/clock.js';

export type Frame = string | Uint8Array;

/** None of these is called before `OpenSocket` has returned. */
export interface SocketHandler {
  open(): void;
  frame(data: Frame): void;
  /** The dial failed or the connection ended. `cause` is the broker's close reason, if it gave one. */
  closed(cause: string): void;
}

export interface Socket {
  /** Without a subprotocol every frame is text, so bytes are then its UTF-8. */
  send(data: Frame): void;
  close(): void;
}

export type OpenSocket = (url: string, subprotocol: string | undefined, handler: SocketHandler) => Socket;

export interface Environment {
  clock: Clock;
  random: Random;
  open: OpenSocket;
}
