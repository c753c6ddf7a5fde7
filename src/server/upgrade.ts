import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Broker } from '../broker/broker.js';
import type { Logger } from '../core/logger.js';
import { RangecastError } from '../protocol/errors.js';
import { EXPLAIN_PARAMETER } from '../protocol/messages.js';
import type { AccessControl } from './access-control.js';
import { MESH_PATH } from './address.js';
import type { ClientServer } from './client-server.js';
import type { LinkServer } from './link-server.js';
import { HttpRefusal, refuseUpgrade } from './reply.js';
import { targetOf } from './request.js';

/** `dialer` is the address that a relayed link has come from. */
export type UpgradeListener = (
  request: IncomingMessage,
  socket: Duplex,
  head: Buffer,
  dialer?: string,
) => Promise<void>;

/** Sorts WebSocket upgrades into clients and links. */
export function upgradeHandler(
  broker: Broker,
  access: AccessControl,
  clients: ClientServer,
  links: LinkServer,
  log: Logger,
): UpgradeListener {
  return async (request, socket, head, dialer = request.socket.remoteAddress) => {
    // The HTTP server no longer listens for errors, and `ws` does not yet.
    socket.on('error', destroy);
    try {
      const { path } = targetOf(request);
      if (path === MESH_PATH) {
        access.checkPeer(request);
        links.accept(request, socket, head, dialer, (wire) => broker.acceptPeer(wire));
      } else if (path === '/') {
        const admission = await admissionOf(access, request);
        clients.accept(request, socket, head, admission);
      } else throw new HttpRefusal(404, 'bad_message', 'Clients connect to the path /.');
    } catch (error) {
      if (error instanceof RangecastError) return refuseUpgrade(socket, error);
      log.error({ err: error }, 'an upgrade failed');
      socket.destroy();
    }
  };
}

/** A refusal that it returns is sent after the upgrade, where a page can read it. */
async function admissionOf(access: AccessControl, request: IncomingMessage) {
  try {
    access.checkOrigin(request);
  } catch (error) {
    if (error instanceof RangecastError && targetOf(request).query.has(EXPLAIN_PARAMETER)) return error;
    throw error;
  }
  return access.optionalGrant(request).catch((refusal: RangecastError) => refusal);
}

function destroy(this: Duplex): void {
  this.destroy();
}
