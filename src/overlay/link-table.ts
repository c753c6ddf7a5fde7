import { LogThrottle } from '../core/logger.js';
import { ClockExchange } from './clock-exchange.js';
import { decodeFrame, encodeMessage, malformed, type PeerMessage } from './codec.js';
import type { OverlayContext } from './context.js';
import {
  acceptOffer,
  decides,
  type Greeting,
  hello,
  type Offer,
  offerNext,
  otherMesh,
  readHello,
  type Stamped,
} from './handshake.js';
import { type CloseCause, Link, type PeerConnection, type ProbeOutcome } from './link.js';
import { type Peer, processKey, sameProcess } from './peer.js';
import type { Dial, Wire, WireHandler } from './wire.js';

/** Incoming connections past this many are closed at once, and their brokers try again. */
const MAX_CONNECTIONS = 4096;
/** Our own dials fail past this many, so a crowd of joiners cannot keep us from our neighbours. */
const MAX_CONNECTIONS_TO_DIAL = 2 * MAX_CONNECTIONS;
/** A link with more than this waiting is closed. Flow control acts long before. */
const MAX_BUFFERED_BYTES = 256 * 2 ** 20;

/** A refused broker keeps trying, so the same refusal is logged only this often. */
const REFUSAL_LOG_MS = 10_000;

/** Heartbeats are frames of one byte, which no message fits in. The second says "I need this link". */
const HEARTBEAT = Uint8Array.of(0);
const HEARTBEAT_NEEDED = Uint8Array.of(1);

export interface LinkEvents {
  /** Called before any input is handled. It may close every link. */
  beforeInput(now: number): void;
  up(link: Link): void;
  /** The peer's point has changed. */
  moved(link: Link): void;
  message(message: PeerMessage, link: Link): void;
  /** Called once for every link, also one that never came up. */
  ended(link: Link, ending: CloseCause, wasUp: boolean): void;
  needs(link: Link): boolean;
  drained(): void;
  /** A broker asks whether its id is free. */
  claim(claimant: Peer, reply: (message: PeerMessage) => void): void;
  /** A broker was refused because this one is still claiming its id. */
  turnedAway(peer: Peer): void;
}

/** At most one link per peer: dials, shakes hands, batches messages and notices silence. */
export class LinkTable {
  private readonly byId = new Map<string, Link>();
  /** Dials of a process whose id has a link to another, by `processKey`. They show which of the two runs. */
  private readonly contenders = new Map<string, Link>();
  /** A connection is open exactly while it is in here. */
  private readonly connections = new Set<PeerConnection>();
  private unflushed = new Set<Link>();
  private readonly refusalLog: LogThrottle;

  constructor(
    private readonly context: OverlayContext,
    private readonly dial: Dial,
    private readonly events: LinkEvents,
  ) {
    this.refusalLog = new LogThrottle(context.clock, REFUSAL_LOG_MS);
  }

  get connectionCount(): number {
    return this.connections.size;
  }

  get(id: string): Link | undefined {
    return this.byId.get(id);
  }

  /** The peer as it describes itself, if its link is up. */
  linked(id: string): Peer | undefined {
    const link = this.byId.get(id);
    return link?.connection && link.peer;
  }

  clocksOf(id: string): ClockExchange | undefined {
    return this.byId.get(id)?.connection?.clocks;
  }

  linkedPeers(): Peer[] {
    return [...this.byId.values()].filter((link) => link.connection).map((link) => link.peer);
  }

  /** The link to a process, dialled if need be. */
  open(peer: Peer): Link {
    const known = this.byId.get(peer.id);
    if (known?.peer.incarnation === peer.incarnation) return known;
    const link = this.contenders.get(processKey(peer)) ?? new Link(peer);
    if (link.attempts.size === 0) this.attempt(link);
    if (known) this.contenders.set(processKey(peer), link);
    else this.file(link);
    return link;
  }

  /** Links to whoever is at an address, and reports who that is. */
  probe(url: string, report: (outcome: ProbeOutcome) => void): void {
    this.connect(url).report = report;
  }

  accept(wire: Wire): WireHandler {
    this.events.beforeInput(this.context.clock.now());
    const connection = { ...this.connectionOn(wire), incoming: true };
    if (this.connections.size < MAX_CONNECTIONS) this.begin(connection);
    else {
      this.logRefusal(`This broker has its limit of ${MAX_CONNECTIONS} connections.`);
      wire.close();
    }
    return this.handlerFor(() => connection);
  }

  send(to: Peer, message: PeerMessage): void {
    const bytes = encodeMessage(message);
    this.push(this.open(to), bytes);
  }

  /** Sends on this very link, or not at all if it has ended. */
  push(link: Link, message: Uint8Array): void {
    if (this.byId.get(link.peer.id) !== link && this.contenders.get(processKey(link.peer)) !== link) return;
    link.push(message);
    if (this.unflushed.size === 0) this.context.clock.soon(() => this.flush());
    this.unflushed.add(link);
  }

  flush(): void {
    const links = this.unflushed;
    this.unflushed = new Set();
    for (const link of links) {
      link.flush();
      if (link.buffered <= MAX_BUFFERED_BYTES) continue;
      this.context.log.warn({ peer: link.peer.id, limit: MAX_BUFFERED_BYTES }, 'A link has too much waiting');
      this.close(link, 'closed', 'too many bytes are waiting');
    }
  }

  /** Tells every peer, also those still shaking hands, where this broker now stands. */
  announceMove(): void {
    const message = hello(this.context);
    for (const { wire } of this.connections) wire.send(message);
  }

  /** Sends heartbeats where no message is about to go, and closes the links that have been idle for long enough. */
  beat(now: number): void {
    for (const link of [...this.byId.values()]) {
      if (!link.connection) continue;
      const needed = this.events.needs(link);
      if (needed || link.used || link.buffered > 0) link.usedAt = now;
      link.used = false;
      if (now - link.usedAt >= this.context.timers.idleMs) this.close(link, 'closed', 'idle');
      else if (!link.hasQueued) link.connection.wire.send(needed ? HEARTBEAT_NEEDED : HEARTBEAT);
    }
  }

  /**
   * Closes what has been silent for too long, and says whether a link is suspect. The time for which
   * this broker was itself held up does not count: what arrived meanwhile has not been read yet.
   */
  watch(now: number, heldUpMs: number): boolean {
    const { timers, log } = this.context;
    let anySuspect = false;
    for (const connection of [...this.connections]) {
      connection.heardAt = Math.min(now, connection.heardAt + heldUpMs);
      const silentMs = now - connection.heardAt;
      const { link } = connection;
      if (link?.connection !== connection) {
        if (silentMs >= timers.handshakeMs) this.drop(connection, 'closed', 'no handshake in time');
      } else if (silentMs >= timers.deadMs) {
        this.drop(connection, 'closed', 'silent for too long');
      } else {
        const suspect = silentMs >= timers.suspectMs;
        if (suspect && !link.suspect) log.info({ peer: link.peer.id, silentMs }, 'A broker has gone quiet');
        link.suspect = suspect;
        anySuspect ||= suspect;
      }
    }
    return anySuspect;
  }

  close(link: Link, ending: CloseCause, cause: string): void {
    if (link.connection) this.drop(link.connection, ending, cause);
    else this.end(link, ending, cause);
  }

  /** Every link is out of the table before the first is reported, so listeners cannot send on one. */
  closeAll(cause: string): void {
    const links = [...this.byId.values(), ...this.contenders.values()];
    const connections = [...this.connections];
    this.byId.clear();
    this.contenders.clear();
    for (const connection of connections) this.release(connection);
    for (const { report } of connections) report?.({ ending: 'closed', cause });
    for (const link of links) this.end(link, 'closed', cause);
  }

  /** Makes a link the one for its peer's id. */
  private file(link: Link): void {
    this.contenders.delete(processKey(link.peer));
    this.byId.set(link.peer.id, link);
  }

  private attempt(link: Link): void {
    const connection = this.connect(link.peer.url);
    connection.link = link;
    link.attempts.add(connection);
  }

  private connect(url: string): PeerConnection {
    const handler = this.handlerFor(() => connection);
    const connection: PeerConnection = this.connectionOn(this.dialSafely(url, handler));
    this.begin(connection);
    return connection;
  }

  private connectionOn(wire: Wire): PeerConnection {
    return { wire, clocks: new ClockExchange(this.context), heardAt: this.context.clock.now() };
  }

  private begin(connection: PeerConnection): void {
    this.connections.add(connection);
    connection.wire.send(hello(this.context, connection.clocks.stamp()));
  }

  /** A URL comes from another broker, and a dialler may throw on one that it cannot parse. */
  dialSafely(url: string, handler: WireHandler): Wire {
    try {
      if (this.connections.size >= MAX_CONNECTIONS_TO_DIAL) throw new Error('too many connections');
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
        this.drop(connection(), refused ? 'gone' : 'closed', cause);
      },
    };
  }

  /** Notes a sign of life, and says whether the connection is still open. */
  private hear(connection: PeerConnection): boolean {
    const now = this.context.clock.now();
    this.events.beforeInput(now);
    if (connection.link?.connection === connection) connection.heardAt = now;
    return this.connections.has(connection);
  }

  private receive(connection: PeerConnection, frame: Uint8Array): void {
    if (!this.hear(connection)) return;
    if (frame.length === 1 && frame[0] <= HEARTBEAT_NEEDED[0]) {
      if (connection.link && frame[0] === HEARTBEAT_NEEDED[0]) connection.link.used = true;
      return;
    }
    try {
      for (const message of decodeFrame(frame)) {
        this.dispatch(connection, message);
        if (!this.connections.has(connection)) return;
      }
    } catch (error) {
      const cause = error instanceof Error ? error.message : String(error);
      const peer = connection.peer?.id;
      if (peer) this.context.log.error({ peer, cause, err: error }, 'Closed a link after a fault');
      else this.logRefusal(cause);
      this.drop(connection, 'closed', cause);
    }
  }

  private dispatch(connection: PeerConnection, message: PeerMessage): void {
    const { link, peer } = connection;
    if (!link || !peer) {
      this.greet(connection, readHello(message));
    } else if (message.t === 'o.hello') {
      connection.peer = { ...peer, point: readHello(message).peer.point };
      if (link.connection !== connection) return;
      link.peer = connection.peer;
      this.events.moved(link);
    } else if (link.connection === connection) {
      link.used = true;
      this.events.message(message, link);
    } else if (message.t === 'o.offer' && decides(this.context.self, peer)) {
      if (link.connection && (message as Offer).linked) {
        this.drop(connection, 'closed', 'duplicate');
        return;
      }
      connection.clocks.read((message as Stamped).time);
      acceptOffer(connection);
      this.establish(connection, link, peer);
    } else if (message.t === 'o.accept' && connection.offered) {
      connection.clocks.read((message as Stamped).time);
      this.establish(connection, link, peer);
    } else {
      throw malformed('a message came before the end of the handshake');
    }
  }

  /** Decides what becomes of a connection, now that it is known who is at its other end. */
  private greet(connection: PeerConnection, greeting: Greeting): void {
    const { self, claiming } = this.context;
    const { link: intended, report } = connection;
    const { peer } = greeting;
    const refusal = otherMesh(this.context, greeting);
    if (refusal) this.logRefusal(refusal);
    if (intended && (refusal || !sameProcess(intended.peer, peer))) {
      intended.attempts.delete(connection);
      this.release(connection);
      this.close(intended, 'gone', 'another broker answers at the address');
    } else if (refusal) {
      this.drop(connection, 'gone', refusal);
    } else if (sameProcess(peer, self)) {
      connection.report = undefined;
      this.release(connection);
      report?.({ peer });
    } else if (greeting.claiming && connection.incoming) {
      this.events.claim(peer, (answer) => connection.wire.send(encodeMessage(answer)));
    } else if (greeting.claiming || claiming) {
      this.drop(connection, 'closed', 'the broker is still checking its id');
      if (claiming) this.events.turnedAway(peer);
    } else {
      connection.clocks.read(greeting.time);
      this.admit(connection, peer);
    }
  }

  /** Files a connection under its peer, unless another process with that id has a link. */
  private admit(connection: PeerConnection, peer: Peer): void {
    const { self } = this.context;
    const { report } = connection;
    const known = this.byId.get(peer.id);
    const rival = known && !sameProcess(known.peer, peer) ? known : undefined;
    if (peer.id === self.id || rival?.connection) {
      const holder = rival?.peer ?? self;
      if (holder.url !== peer.url) {
        this.logRefusal(`The broker at ${peer.url} has the id ${peer.id}, which is in use at ${holder.url}.`);
      }
      this.drop(connection, 'closed', 'its id is in use');
      // If the holder has died unnoticed, its address may show that sooner than its silence.
      if (rival?.connection && rival.attempts.size === 0) this.attempt(rival);
      return;
    }
    const link = known && !rival ? known : (this.contenders.get(processKey(peer)) ?? new Link(peer));
    Object.assign(connection, { link, peer, report: undefined });
    link.attempts.add(connection);
    this.file(link);
    if (rival) this.demote(rival);
    offerNext(self, link);
    report?.({ peer });
  }

  /** Another process has taken a pending link's id. Its dials go on, to find out what has become of it. */
  private demote(link: Link): void {
    this.contenders.set(processKey(link.peer), link);
    const greeted = [...link.attempts].some(({ peer }) => peer);
    if (greeted) this.end(link, 'closed', 'another process has its id');
  }

  private establish(connection: PeerConnection, intended: Link, peer: Peer): void {
    // Dropping a stale connection moves this one to a new link.
    if (intended.connection) this.drop(intended.connection, 'closed', 'the broker has reconnected');
    const link = connection.link;
    if (!link || !this.connections.has(connection)) return;
    link.attempts.delete(connection);
    link.connection = connection;
    link.peer = peer;
    connection.heardAt = this.context.clock.now();
    offerNext(this.context.self, link);
    link.flush();
    this.events.up(link);
  }

  /** Closes one connection, and ends its link if it carried it or was its last attempt. */
  private drop(connection: PeerConnection, ending: CloseCause, cause: string): void {
    if (!this.release(connection)) return;
    connection.report?.({ ending, cause });
    const { link } = connection;
    if (!link) return;
    link.attempts.delete(connection);
    if (link.connection === connection) {
      this.passOnAttempts(link);
      this.end(link, ending, cause);
    } else if (link.connection || link.attempts.size > 0) offerNext(this.context.self, link);
    else this.end(link, ending, cause);
  }

  /** Handshakes under way outlive a link, and become the start of the next. */
  private passOnAttempts(link: Link): void {
    if (link.attempts.size === 0) return;
    const successor = new Link(link.peer);
    for (const attempt of link.attempts) {
      attempt.link = successor;
      successor.attempts.add(attempt);
    }
    link.attempts.clear();
    this.byId.set(link.peer.id, successor);
  }

  private logRefusal(cause: string): void {
    this.refusalLog.pass(cause, () =>
      this.context.log.error({ cause }, 'Refused a connection with another broker'),
    );
  }

  private release(connection: PeerConnection): boolean {
    if (!this.connections.delete(connection)) return false;
    connection.wire.close();
    return true;
  }

  private end(link: Link, ending: CloseCause, cause: string): void {
    const { connection, peer } = link;
    if (this.byId.get(peer.id) === link) this.byId.delete(peer.id);
    if (this.contenders.get(processKey(peer)) === link) this.contenders.delete(processKey(peer));
    if (connection) this.release(connection);
    for (const attempt of link.attempts) this.release(attempt);
    link.connection = undefined;
    this.context.log.debug({ peer: peer.id, url: peer.url, ending, cause }, 'A link has ended');
    this.events.ended(link, ending, connection !== undefined);
  }
}
