import { setTimeout as sleep } from 'node:timers/promises';
import type { ConnectionOptions, NatsConnection } from 'nats';
import { protocolOf } from './protocol.js';
import type { NatsSockets } from './sockets.js';

/** NATS does not say when the other servers of a cluster have heard of a subscription, so they get this long. */
const PROPAGATION_MS = 200;

/**
 * A second connection, which takes the messages of the first one's queue groups while that changes servers.
 * A group gets each message once, so none is repeated while both are members.
 */
export class SpareConnection {
  private constructor(
    private readonly main: NatsConnection,
    private readonly own: NatsConnection,
  ) {}

  /** Nothing if no other server lets us in. One in lame duck mode takes no new connections. */
  static async connect(
    main: NatsConnection,
    sockets: NatsSockets,
    options: ConnectionOptions,
  ): Promise<SpareConnection | undefined> {
    const { servers } = protocolOf(main);
    // Servers tell each other's IP addresses, and their certificates are for the name that we were given.
    const servername = servers.getServers().find((server) => server.gossiped)?.tlsName;
    const named = servername ? { tls: { ...options.tls, servername } } : {};
    const addresses = servers.getServers().map((server) => server.listen);
    const own = await sockets
      .connect({ ...options, ...named, servers: addresses, reconnect: false })
      .catch(() => undefined);
    return own && new SpareConnection(main, own);
  }

  /** Resolves once the main connection has had its last message of a queue group. */
  async takeOver(): Promise<void> {
    const protocol = protocolOf(this.main);
    const members = protocol.subscriptions.all().filter(({ queue }) => queue);
    for (const { subject, queue, callback } of members) this.own.subscribe(subject, { queue, callback });
    await this.own.flush();
    await sleep(PROPAGATION_MS);
    // Only the server is told, so the library subscribes again when it has reconnected.
    for (const member of members) protocol.unsub(member);
    await this.main.flush();
  }

  /** Call it once the main connection has reconnected. */
  async handBack(): Promise<void> {
    await this.main.flush();
    await sleep(PROPAGATION_MS);
    await this.own.drain();
  }

  close(): Promise<void> {
    return this.own.close();
  }
}
