import type { WebSocket } from 'ws';
import { CLOSE_STATUS } from '../protocol/errors.js';

/** Resolves once every one has gone. `ws` destroys those that do not answer after the `linger` timer. */
export async function closeSockets(sockets: Iterable<WebSocket>): Promise<void> {
  await Promise.all(
    Array.from(sockets, (ws) => {
      const closed = new Promise((resolve) => ws.once('close', resolve));
      ws.close(CLOSE_STATUS.draining, 'draining');
      // Only a paused one: `ws` throws on resuming a socket that was closed while it still dialled.
      if (ws.isPaused) ws.resume();
      return closed;
    }),
  );
}
