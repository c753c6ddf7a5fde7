/**
 * The library never closes the socket of a dial that it gives up, and it waits for a stale connection's
 * output to drain. Against a frozen server both last for ever, and keep the process alive. It has no option
 * for sockets, so its transport is hooked here, for our own connections only.
 */

import { createConnection, type Socket } from 'node:net';
import { TLSSocket } from 'node:tls';
import { type ConnectionOptions, connect, type NatsConnection } from 'nats';
import { NodeTransport } from 'nats/lib/src/node_transport.js';

type OwnOptions = ConnectionOptions & { adoptTransport?(transport: NodeTransport): void };

const connectTransport = NodeTransport.prototype.connect;
NodeTransport.prototype.connect = function (address, options: OwnOptions) {
  options.adoptTransport?.(this);
  return connectTransport.call(this, address, options);
};

/** Makes connections to NATS, and sees to it that none of their sockets is left open. */
export class NatsSockets {
  /** For each open socket, the function that closes it. */
  readonly #open = new Set<() => void>();
  #closed = false;

  connect(options: ConnectionOptions): Promise<NatsConnection> {
    const own: OwnOptions = { ...options, adoptTransport: (transport) => this.#adopt(transport) };
    return connect(own);
  }

  /** Closes every socket, also of a dial that is under way, and fails later dials. */
  close(): void {
    this.#closed = true;
    for (const end of this.#open) end();
  }

  #adopt(transport: NodeTransport): void {
    let socket: Socket | undefined;
    const end = (): void => {
      this.#open.delete(end);
      // The transport's own socket is the TLS one, once there is one.
      (transport.socket ?? socket)?.destroy();
    };
    transport.dial = ({ hostname, port }) =>
      new Promise((resolve, reject) => {
        if (this.#closed) return reject(new Error('closed'));
        const opened = createConnection({ host: hostname, port, noDelay: true });
        opened.on('connect', () => resolve(opened));
        opened.on('error', reject).on('close', reject);
        socket = opened;
        this.#open.add(end);
      });
    const handshake = transport.tlsFirst.bind(transport);
    transport.tlsFirst = async (address) => {
      // The library would open a socket of its own.
      transport.socket = await transport.dial(address);
      return handshake(address);
    };
    const readGreeting = transport.peekInfo.bind(transport);
    transport.peekInfo = async () => {
      const greeting = await readGreeting();
      // A full server says so and hangs up. The library would report only that its next write has failed.
      const refusal = /\r\n-ERR '(.*)'/.exec(Buffer.concat(transport.yields).toString());
      if (refusal !== null) throw new Error(refusal[1]);
      // A server behind a proxy that ends TLS does not know that the connection has it.
      return transport.socket instanceof TLSSocket ? { ...greeting, tls_available: true } : greeting;
    };
    transport.disconnect = end;
    const close = transport.close.bind(transport);
    transport.close = (error) => close(error).finally(end);
    void transport.closed().then(end);
  }
}
