import { LogThrottle } from '../core/logger.js';
import { ClockExchange } from './clock-exchange.js';
import { decodeFrame, type PeerMessage } from './codec.js';
import type { OverlayContext } from './context.js';
import { hello } from './handshake.js';
import type { LinkEnding, PeerConnection } from './link.js';
import type { Dial, Wire, WireHandler } from './wire.js';

/** Incoming connections past this many are closed at once, and their brokers try again. */
const MAX_CONNECTIONS = 4096;
/** Our own dials fail past this many, so a crowd of joiners cannot keep us from our neighbours. */
const MAX_CONNECTIONS_TO_DIAL = 2 * MAX_CONNECTIONS;

/** A refused broker keeps trying, so the same refusal is logged only this often. */
const REFUSAL_LOG_MS = 10_000;

/** Heartbeats are frames of one byte, which no message fits in. The second says "I need this link". */
export const HEARTBEAT = Uint8Array.of(0);
export const HEARTBEAT_NEEDED = Uint8Array.of(1);

export interface PeerConnectionEvents {
  /** Called before any input is handled. It may close every connection. */
  beforeInput(now: number): void;
  /** If it throws, the connection fails. */
  message(connection: PeerConnection, message: PeerMessage): void;
  /** The connection has closed, fallen silent or broken the protocol, and must be released. */
  failed(connection: PeerConnection, ending: LinkEnding, cause: string): void;
  drained(): void;
}

/** The wires to other brokers: opens them with a hello, turns their frames into messages, and notices silence. */
export class PeerConnections {
  /** A connection is open exactly while it is in here. */
  readonly live = new Set<PeerConnection>();
  private readonly refusalLog: LogThrottle;

  constructor(
    private readonly context: OverlayContext,
    private readonly dial: Dial,
    private readonly events: PeerConnectionEvents,
  ) {
    this.refusalLog = new LogThrottle(context.clock, REFUSAL_LOG_MS);
  }

  accept(wire: Wire): WireHandler {
    this.events.beforeInput(this.context.clock.now());
    const connection = { ...this.connectionOn(wire), incoming: true };
    if (this.live.size < MAX_CONNECTIONS) this.begin(connection);
    else {
      this.logRefusal(`This broker has its limit of ${MAX_CONNECTIONS} connections.`);
      wire.close();
    }
    return this.handlerFor(() => connection);
  }

  /**
   * Closes what has been silent for too long, and says whether a link is suspect. The time for which
   * this broker was itself held up does not count: what arrived meanwhile has not been read yet.
   */
  watch(now: number, heldUpMs: number): boolean {
    const { timers, log } = this.context;
    let anySuspect = false;
    for (const connection of [...this.live]) {
      connection.heardAt = Math.min(now, connection.heardAt + heldUpMs);
      const silentMs = now - connection.heardAt;
      const { link } = connection;
      if (link?.connection !== connection) {
        if (silentMs >= timers.handshakeMs) this.events.failed(connection, 'closed', 'no handshake in time');
      } else if (silentMs >= timers.deadMs) {
        this.events.failed(connection, 'closed', 'silent for too long');
      } else {
        const suspect = silentMs >= timers.suspectMs;
        if (suspect && !link.suspect) log.info({ peer: link.peer.id, silentMs }, 'A broker has gone quiet');
        link.suspect = suspect;
        anySuspect ||= suspect;
      }
    }
    return anySuspect;
  }

  connect(url: string): PeerConnection {
    const handler = this.handlerFor(() => connection);
    const connection: PeerConnection = this.connectionOn(this.dialSafely(url, handler));
    this.begin(connection);
    return connection;
  }

  private connectionOn(wire: Wire): PeerConnection {
    return { wire, clocks: new ClockExchange(this.context), heardAt: this.context.clock.now() };
  }

  private begin(connection: PeerConnection): void {
    this.live.add(connection);
    connection.wire.send(hello(this.context, connection.clocks.stamp()));
  }

  /** A URL comes from another broker, and a dialler may throw on one that it cannot parse. */
  dialSafely(url: string, handler: WireHandler): Wire {
    try {
      if (this.live.size >= MAX_CONNECTIONS_TO_DIAL) throw new Error('too many connections');
      return this.dial(url, handler);
    } catch (error) {
      this.context.clock.soon(() => handler.closed(false, String(error)));
      return { send() {}, close() {}, buffered: 0 };
    }
  }

  private handlerFor(connection: () => PeerConnection): WireHandler {
    return {
      frame: (bytes) => this.receive(connection(), bytes),
      activity: () => void this.hear(connection()),
      drained: () => this.events.drained(),
      closed: (refused, cause) => {
        this.events.beforeInput(this.context.clock.now());
        this.events.failed(connection(), refused ? 'gone' : 'closed', cause);
      },
    };
  }

  /** Notes a sign of life, and says whether the connection is still open. */
  private hear(connection: PeerConnection): boolean {
    const now = this.context.clock.now();
    this.events.beforeInput(now);
    if (connection.link?.connection === connection) connection.heardAt = now;
    return this.live.has(connection);
  }

  private receive(connection: PeerConnection, frame: Uint8Array): void {
    if (!this.hear(connection)) return;
    if (frame.length === 1 && frame[0] <= HEARTBEAT_NEEDED[0]) {
      if (connection.link && frame[0] === HEARTBEAT_NEEDED[0]) connection.link.used = true;
      return;
    }
    try {
      for (const message of decodeFrame(frame)) {
        this.events.message(connection, message);
        if (!this.live.has(connection)) return;
      }
    } catch (error) {
      const cause = error instanceof Error ? error.message : String(error);
      const peer = connection.peer?.id;
      if (peer) this.context.log.error({ peer, cause, err: error }, 'Closed a link after a fault');
      else this.logRefusal(cause);
      this.events.failed(connection, 'closed', cause);
    }
  }

  logRefusal(cause: string): void {
    this.refusalLog.pass(cause, () =>
      this.context.log.error({ cause }, 'Refused a connection with another broker'),
    );
  }

  /** Closes a connection without reporting it, and says whether it was open. */
  release(connection: PeerConnection): boolean {
    if (!this.live.delete(connection)) return false;
    connection.wire.close();
    return true;
  }
}
