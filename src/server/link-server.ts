import type { IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { WebSocket, WebSocketServer } from 'ws';
import type { Wire, WireHandler } from '../overlay/wire.js';
import { brokerUrl, MESH_PATH } from './address.js';
import { closeSockets } from './close-sockets.js';
import { type LinkContext, LinkSocket } from './link-socket.js';
import { proveAsAcceptor, proveAsDialer } from './mesh-proof.js';

export interface LinkSettings extends LinkContext {
  frameBytes: number;
  lingerMs: number;
  /** The authorities that vouch for other brokers, in place of the system's. */
  ca?: string | Buffer;
}

/** Opens and accepts the WebSockets between brokers. */
export class LinkServer {
  /** Every link that still holds a socket. */
  private readonly sockets = new Set<WebSocket>();
  private readonly options;
  private readonly server: WebSocketServer;

  constructor(private settings: LinkSettings) {
    this.options = {
      maxPayload: settings.frameBytes,
      closeTimeout: settings.lingerMs,
      perMessageDeflate: false,
    };
    this.server = new WebSocketServer({ ...this.options, noServer: true, clientTracking: false });
  }

  /** For the links that open from now on. */
  useCredentials(credentials: Pick<LinkSettings, 'secret' | 'ca'>): void {
    this.settings = { ...this.settings, ...credentials };
  }

  dial(url: string, handler: WireHandler): Wire {
    const base = brokerUrl(url);
    if (base === undefined) return deadWire(handler, 'the address is not the URL of a broker');
    const ws = new WebSocket(base + MESH_PATH, {
      ...this.options,
      ca: this.settings.ca,
      // Masking protects proxies from scripts in browsers. With a zero mask, `ws` skips it at both ends.
      generateMask: (mask) => void mask.fill(0),
    });
    const link = new LinkSocket(this.track(ws), base, this.settings);
    link.attach(handler);
    ws.once('upgrade', ({ socket }) => ws.once('open', () => link.begin(socket, proveAsDialer)));
    return link;
  }

  accept(
    request: IncomingMessage,
    socket: Duplex,
    head: Buffer,
    dialer: string | undefined,
    take: (wire: Wire) => WireHandler,
  ): void {
    this.server.handleUpgrade(request, socket, head, (ws) => {
      const link: LinkSocket = new LinkSocket(this.track(ws), dialer, this.settings, () =>
        link.attach(take(link)),
      );
      link.begin(socket, proveAsAcceptor);
    });
  }

  close(): Promise<void> {
    this.server.close();
    return closeSockets(this.sockets);
  }

  private track(ws: WebSocket): WebSocket {
    this.sockets.add(ws);
    return ws.once('close', () => this.sockets.delete(ws));
  }
}

function deadWire(handler: WireHandler, cause: string): Wire {
  const failure = setImmediate(() => handler.closed(false, cause));
  return { send() {}, close: () => clearImmediate(failure), buffered: 0 };
}
