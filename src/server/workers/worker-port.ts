import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { MESH_PATH } from '../address.js';
import type { BrokerParts } from '../launch-broker.js';
import { Listener } from '../listener.js';
import { targetOf } from '../request.js';
import type { Settings } from '../settings.js';
import type { WorkerAssignment } from './calls.js';
import { DIALER_HEADER, relayLink } from './link-relay.js';
import { splitTarget } from './names.js';

/** A worker's end of the shared port and of its link port: what becomes of the sockets that it is passed. */
export class WorkerPort {
  /** It has no TLS, and serves nothing but links. */
  private readonly linkListener: Listener;

  constructor(
    private readonly assignment: WorkerAssignment,
    private readonly settings: Settings,
    private readonly parts: BrokerParts,
  ) {
    const { listener, refusals, onRequest, onUpgrade } = parts;
    listener.server.on('request', (request, response) => {
      request.url = splitTarget(request.url ?? '/').rest;
      onRequest(request, response);
    });
    listener.server.on('upgrade', (request, socket, head) => this.upgrade(request, socket, head));
    listener.expectSockets();
    this.linkListener = new Listener({ ...settings, tls: undefined }, refusals);
    this.linkListener.server.on('request', (request) => request.socket.destroy());
    this.linkListener.server.on('upgrade', (request, socket, head) => {
      if (request.url !== MESH_PATH) socket.destroy();
      else onUpgrade(request, socket, head, request.headers[DIALER_HEADER]?.toString());
    });
    this.linkListener.expectSockets();
  }

  /** Open ones that came through the shared port. */
  get sockets(): number {
    return this.parts.listener.size;
  }

  take(port: 'shared' | 'link', socket: Socket): void {
    (port === 'shared' ? this.parts.listener : this.linkListener).adopt(socket);
  }

  /** Any worker serves a client, whichever its path names. Only a link must reach that very one. */
  private upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): void {
    const { worker: self, linkPorts } = this.assignment;
    const { handshake, deadMs } = this.settings.timers;
    const { worker = self, rest } = splitTarget(request.url ?? '/');
    request.url = rest;
    // A page's upgrade is not relayed, so that it is refused here as on any broker.
    const isLink = targetOf(request).path === MESH_PATH && request.headers.origin === undefined;
    const linkPort = worker === self ? undefined : linkPorts[worker - 1];
    if (isLink && linkPort !== undefined) relayLink(request, head, linkPort, Math.max(handshake, deadMs));
    else this.parts.onUpgrade(request, socket, head);
  }
}
