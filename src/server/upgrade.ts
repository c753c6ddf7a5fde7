import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import type { Broker } from '../broker/broker.js';
import type { Logger } from '../core/logger.js';
import { RangecastError } from '../protocol/errors.js';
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
  gate: AccessControl,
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
        gate.checkPeer(request);
        links.accept(request, socket, head, dialer, (wire) => broker.acceptPeer(wire));
      } else if (path === '/') {
        gate.checkOrigin(request);
        const access = await gate.optionalGrant(request).catch((refusal: RangecastError) => refusal);
        clients.accept(request, socket, head, access);
      } else throw new HttpRefusal(404, 'bad_message', 'Clients connect to the path /.');
    } catch (error) {
      if (error instanceof RangecastError) return refuseUpgrade(socket, error);
      log.error({ err: error }, 'an upgrade failed');
      socket.destroy();
    }
  };
}

function destroy(this: Duplex): void {
  this.destroy();
}
