import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type Server, WebSocketServer } from 'ws';
import type { Broker } from '../broker/broker.js';
import type { Grant } from '../broker/grant.js';
import { CLOSE_STATUS, closeReasonOf, RangecastError } from '../protocol/errors.js';
import { CBOR_SUBPROTOCOL } from '../protocol/messages.js';
import { type ClientContext, ClientWebSocket, ExplainingWebSocket } from './client-socket.js';
import { closeSockets } from './close-sockets.js';

/** Clients are pinged in this many slots, so that many thousands of them do not pause the broker. */
const PING_SLOTS = 32;

/** Events repeat each other's keys, so a small window does as well as the usual one, in far less memory. */
const DEFLATE = {
  serverMaxWindowBits: 12,
  zlibDeflateOptions: { level: 3, memLevel: 4, chunkSize: 4096 },
  zlibInflateOptions: { chunkSize: 4096 },
};

export interface ClientSettings extends ClientContext {
  compress: boolean;
  pingMs: number;
  lingerMs: number;
}

/** Accepts clients' WebSockets, hands them to the broker, and drops those that have died. */
export class ClientServer {
  private readonly server: Server<typeof ExplainingWebSocket>;
  private readonly slots = Array.from({ length: PING_SLOTS }, () => new Set<ClientWebSocket>());
  private readonly timer: NodeJS.Timeout;
  private accepted = 0;

  constructor(
    private readonly broker: Pick<Broker, 'acceptClient'>,
    private readonly settings: ClientSettings,
  ) {
    const options = {
      noServer: true,
      WebSocket: ExplainingWebSocket,
      maxPayload: settings.frameBytes,
      closeTimeout: settings.lingerMs,
      perMessageDeflate: settings.compress && DEFLATE,
      handleProtocols: (offered: Set<string>) => offered.has(CBOR_SUBPROTOCOL) && CBOR_SUBPROTOCOL,
    };
    this.server = new WebSocketServer(options) as unknown as Server<typeof ExplainingWebSocket>;
    let slot = 0;
    this.timer = setInterval(() => {
      for (const client of this.slots[slot++ % PING_SLOTS]) client.checkLiveness();
    }, settings.pingMs / PING_SLOTS);
  }

  /** A bad token is refused after the upgrade, because a browser hides why an upgrade failed. */
  accept(request: IncomingMessage, socket: Duplex, head: Buffer, admission?: Grant | RangecastError): void {
    this.server.handleUpgrade(request, socket, head, (ws) => this.adopt(ws, socket as Socket, admission));
  }

  close(): Promise<void> {
    clearInterval(this.timer);
    this.server.close();
    return closeSockets(this.server.clients);
  }

  /** Apart from `accept`, so that no closure keeps the request and its first chunk alive. */
  private adopt(ws: ExplainingWebSocket, socket: Socket, admission?: Grant | RangecastError): void {
    const client = new ClientWebSocket(ws, socket, this.settings);
    if (admission instanceof RangecastError) {
      client.refuse(CLOSE_STATUS[closeReasonOf(admission)], admission.code, admission.message);
      return;
    }
    const slot = this.slots[this.accepted++ % PING_SLOTS];
    slot.add(client);
    ws.on('close', () => slot.delete(client));
    client.attach(this.broker.acceptClient(client, client.format, admission));
  }
}
