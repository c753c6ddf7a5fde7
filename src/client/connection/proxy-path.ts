import { isProxied } from './addresses.js';
import type { Platform, Socket, SocketHandler } from './socket.js';

/** A failure that says only that the path is spelt otherwise. */
const WRONG_PATH = /response: (30\d|404)/;

/**
 * Opens a socket, and if a proxy's path fails, tries it with or without its last slash. A proxy answers the other
 * spelling with a redirect, which a WebSocket does not follow and a browser does not show, and brokers advertise
 * their addresses without the slash.
 */
export function openAtPath(
  platform: Platform,
  url: string,
  subprotocol: string | undefined,
  handler: SocketHandler,
): Socket {
  if (!isProxied(url)) return platform.open(url, subprotocol, handler);
  let settled = false;
  const open = (target: string, failed: (cause: string) => void): Socket =>
    platform.open(target, subprotocol, {
      open() {
        settled = true;
        handler.open();
      },
      frame: (data) => handler.frame(data),
      closed: (cause) => (settled ? handler.closed(cause) : failed(cause)),
    });
  const other = url.replace(/\/?(?=\?|$)/, (slash) => (slash ? '' : '/'));
  let socket = open(url, (first) => {
    socket = open(other, (second) => handler.closed(WRONG_PATH.test(first) ? second : first));
  });
  return {
    send: (data) => socket.send(data),
    close() {
      settled = true;
      socket.close();
    },
  };
}
