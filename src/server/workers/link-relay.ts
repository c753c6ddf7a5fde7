/**
 * A link from another machine reaches whichever worker the primary chose, since its path can be read only
 * once TLS has ended, and a TLS session cannot move between processes. That worker passes the bytes on.
 */

import type { IncomingMessage } from 'node:http';
import { connect, type Socket } from 'node:net';
import { MESH_PATH } from '../address.js';

/** Where the workers' link ports listen. */
export const LINK_HOST = '127.0.0.1';
/** Tells the worker at the far end of a relay who has dialled, for its log. */
export const DIALER_HEADER = 'x-forwarded-for';

const UPGRADE_HEADERS = ['connection', 'upgrade', 'sec-websocket-key', 'sec-websocket-version'];

/**
 * Repeats an upgrade on a link port, and joins the two sockets. The brokers at the ends prove the mesh
 * secret to each other. A link carries heartbeats, so one that is silent for `idleMs` has lost an end.
 */
export function relayLink(request: IncomingMessage, head: Buffer, linkPort: number, idleMs: number): void {
  const outer = request.socket;
  const inner = connect({ host: LINK_HOST, port: linkPort, noDelay: true });
  const lines = [
    `GET ${MESH_PATH} HTTP/1.1`,
    `host: ${LINK_HOST}`,
    `${DIALER_HEADER}: ${outer.remoteAddress}`,
    ...UPGRADE_HEADERS.map((name) => `${name}: ${request.headers[name] ?? ''}`),
  ];
  inner.write(`${lines.join('\r\n')}\r\n\r\n`, 'latin1');
  inner.write(head);
  const abort = (): void => {
    outer.destroy();
    inner.destroy();
  };
  const join = (from: Socket, to: Socket): void => {
    from.on('error', abort).on('close', () => to.destroySoon());
    from.setTimeout(idleMs, abort).pipe(to);
  };
  join(outer, inner);
  join(inner, outer);
}
