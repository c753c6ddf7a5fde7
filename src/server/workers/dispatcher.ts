import { createServer, type Server, type Socket } from 'node:net';
import type { Signal } from '../../core/signal.js';
import { type BoundAddress, listenOn } from '../listener.js';
import { Refusals } from '../refusals.js';
import type { Settings } from '../settings.js';
import { LINK_HOST } from './link-relay.js';
import type { WorkerSlot } from './worker-slot.js';

interface WaitingSocket {
  socket: Socket;
  /** The worker on whose link port it came. Absent for the shared port. */
  wanted?: WorkerSlot;
  deadline: NodeJS.Timeout;
}

/**
 * Accepts sockets in the primary and passes each, unread, to a worker. Besides the shared port, each worker
 * has a link port on loopback. The primary holds those too, so that they stay the same across restarts.
 */
export class SocketDispatcher {
  private readonly servers: Server[] = [];
  private readonly forAny = new Set<WaitingSocket>();
  private readonly forOne = new Set<WaitingSocket>();
  /** A worker gets one socket at a time, so that a frozen one does not collect them. */
  private readonly taking = new Set<WorkerSlot>();
  private readonly refusals: Refusals;

  constructor(
    private readonly settings: Settings,
    private readonly slots: readonly WorkerSlot[],
    private readonly changed: Signal,
  ) {
    this.refusals = new Refusals(settings.log);
  }

  async listen(): Promise<BoundAddress & { linkPorts: number[] }> {
    try {
      const shared = await listenOn(this.open(), this.settings);
      const linkPorts: number[] = [];
      for (const slot of this.slots) {
        const { port } = await listenOn(this.open(slot), { ...this.settings, host: LINK_HOST, port: 0 });
        linkPorts.push(port);
      }
      return { ...shared, linkPorts };
    } catch (error) {
      this.close();
      throw error;
    }
  }

  close(): void {
    for (const server of this.servers.splice(0)) server.close();
    for (const waiting of [...this.forAny, ...this.forOne]) this.remove(waiting).destroy();
  }

  private open(wanted?: WorkerSlot): Server {
    const { limits, timers } = this.settings;
    const server = createServer({ pauseOnConnect: true, noDelay: true }, (socket) => {
      const deadline = setTimeout(() => this.remove(waiting).destroy(), timers.handshake);
      const waiting: WaitingSocket = { socket, wanted, deadline };
      socket.on('error', () => this.remove(waiting));
      (wanted ? this.forOne : this.forAny).add(waiting);
      this.dispatch();
    });
    // This counts only the sockets that wait here.
    server.maxConnections = limits.connections + limits.spareSockets;
    server.on('drop', (peer) => this.refusals.record('sockets', { remote: peer?.remoteAddress }));
    this.servers.push(server);
    return server;
  }

  private readonly dispatch = (): void => {
    for (const waiting of this.forOne) {
      // Another broker that answers at a worker's address is the mesh's proof that the worker has gone.
      const slot = waiting.wanted?.running ? waiting.wanted : this.leastLoaded();
      if (slot && !this.taking.has(slot)) this.pass(waiting, slot);
    }
    for (const waiting of this.forAny) {
      const slot = this.leastLoaded();
      if (slot === undefined) break;
      this.pass(waiting, slot);
    }
    if (this.forAny.size + this.forOne.size > 0) this.changed.wait(this.dispatch);
  };

  /** A worker that is not ready gets sockets only while none is. */
  private leastLoaded(): WorkerSlot | undefined {
    const anyReady = this.slots.some(({ ready }) => ready);
    return this.slots
      .filter((slot) => (anyReady ? slot.ready : slot.running) && !this.taking.has(slot))
      .sort((a, b) => a.state.sockets - b.state.sockets)[0];
  }

  /** If the worker fails meanwhile it may have read from the socket, so no other can take it. */
  private async pass(waiting: WaitingSocket, slot: WorkerSlot): Promise<void> {
    const socket = this.remove(waiting);
    const options = { socket, timeoutMs: this.settings.timers.handshake };
    this.taking.add(slot);
    await slot.channel?.call('take', waiting.wanted ? 'link' : 'shared', options).then(
      (state) => slot.update(state),
      () => {},
    );
    socket.destroy();
    this.taking.delete(slot);
    this.dispatch();
  }

  private remove(waiting: WaitingSocket): Socket {
    clearTimeout(waiting.deadline);
    this.forAny.delete(waiting);
    this.forOne.delete(waiting);
    return waiting.socket;
  }
}
