import { once } from 'node:events';
import { createServer as createHttpServer, IncomingMessage, type Server } from 'node:http';
import { createServer as createHttpsServer, Server as HttpsServer } from 'node:https';
import type { AddressInfo, Server as NetServer, Socket } from 'node:net';
import { hostAndPort } from './address.js';
import { checkCertificate } from './credentials.js';
import type { Refusals } from './refusals.js';
import { MAX_INT32, type Settings } from './settings.js';

const LISTEN_FAULTS: Record<string, string | undefined> = {
  EADDRINUSE: 'the port is in use. Choose another with --port, or 0 for any free one',
  EACCES: 'this user may not use the port. Choose one above 1023 with --port',
  EADDRNOTAVAIL: "the address is not one of this machine's. Others' view of it belongs in --advertise",
  ENOTFOUND: 'the host name is unknown',
};

export interface BoundAddress {
  url: string;
  port: number;
}

/** The one port, with bounds on how many sockets it holds and how long they may stall. */
export class Listener {
  readonly server: Server;
  private readonly sockets = new Set<Socket>();

  constructor(
    private readonly settings: Settings,
    refusals: Refusals,
  ) {
    const { limits, timers } = settings;
    this.server = createServer(settings);
    this.server.maxConnections = limits.connections + limits.spareSockets;
    // For a client that stops reading its answer. It must outlast the broker's own waits.
    this.server.timeout = Math.min(MAX_INT32, timers.upload + timers.publish + timers.query);
    this.server.on('drop', (peer) => {
      refusals.record('sockets', { remote: peer?.remoteAddress });
      // Connections that are only kept alive make room for the next attempt.
      this.server.closeIdleConnections();
    });
    this.server.on('connection', (socket) => {
      this.sockets.add(socket);
      socket.on('close', () => this.sockets.delete(socket));
    });
  }

  /** Resolves with where it listens. */
  listen(): Promise<BoundAddress> {
    return listenOn(this.server, this.settings);
  }

  /** For the handshakes from now on. */
  useCertificate({ cert, key }: Settings['tls'] = {}): void {
    if (this.server instanceof HttpsServer) this.server.setSecureContext({ cert, key });
  }

  get size(): number {
    return this.sockets.size;
  }

  /** In place of `listen`, where another process accepts the sockets. Node's request timeouts start at this event. */
  expectSockets(): void {
    this.server.emit('listening');
  }

  /** Serves a socket that another process has accepted. */
  adopt(socket: Socket): void {
    if (this.sockets.size >= this.server.maxConnections) {
      this.server.emit('drop', socket);
      socket.destroy();
      return;
    }
    // As the server would have set it: without TLS, a request is answered after its sender has finished.
    socket.allowHalfOpen = this.settings.tls?.cert === undefined;
    this.server.emit('connection', socket);
  }

  /** Frees the port at once, and resolves when the last socket has gone, by force after `linger`. */
  async close(): Promise<void> {
    const force = setTimeout(() => {
      for (const socket of this.sockets) socket.destroy();
    }, this.settings.timers.linger);
    // Connections that are kept alive become idle one by one, as their last answers leave.
    const sweep = setInterval(() => this.server.closeIdleConnections(), 20);
    await new Promise((resolve) => this.server.close(resolve));
    // The server does not count the sockets that it has adopted.
    for (const socket of this.sockets) await new Promise((resolve) => socket.once('close', resolve));
    clearTimeout(force);
    clearInterval(sweep);
  }
}

/** @throws Error that says why it cannot listen. */
export async function listenOn(server: NetServer, { host, port, tls, log }: Settings): Promise<BoundAddress> {
  try {
    await once(server.listen({ host, port, backlog: 4096 }), 'listening');
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    const cause = LISTEN_FAULTS[code] ?? message;
    throw new Error(`Cannot listen on ${hostAndPort(host, port)}: ${cause}.`, { cause: error });
  }
  server.on('error', (error) => log.error({ err: error }, 'could not accept a connection'));
  const bound = (server.address() as AddressInfo).port;
  return { url: `${tls?.cert ? 'wss' : 'ws'}://${hostAndPort(host, bound)}`, port: bound };
}

/**
 * A server may ignore an offer to upgrade, such as the `h2c` that Java's client adds to a POST. Node instead gives
 * every request whose `upgrade` is true to the listener for WebSockets, with its body unparsed.
 */
class PortRequest extends IncomingMessage {
  /** Without an initial value, since the base class sets it first. */
  declare private offered: boolean;

  get upgrade(): boolean {
    return this.offered && (this.method === 'CONNECT' || this.headers.upgrade?.toLowerCase() === 'websocket');
  }

  set upgrade(offered: boolean) {
    this.offered = offered;
  }
}

function createServer({ limits, timers, tls }: Settings): Server {
  const options = {
    IncomingMessage: PortRequest,
    noDelay: true,
    keepAliveTimeout: timers.keepAlive,
    maxHeaderSize: limits.headerBytes,
    headersTimeout: timers.handshake,
    requestTimeout: Math.max(timers.upload, timers.handshake),
    connectionsCheckingInterval: Math.ceil(Math.min(timers.handshake, timers.upload) / 10),
  };
  if (tls?.cert === undefined) return createHttpServer(options);
  checkCertificate(tls);
  return createHttpsServer({ ...options, cert: tls.cert, key: tls.key, handshakeTimeout: timers.handshake });
}
