import type { ClockExchange } from './clock-exchange.js';
import { encodeMessage, malformed, type PeerMessage } from './codec.js';
import { HEARTBEAT, HEARTBEAT_NEEDED, type PeerConnectionEvents, PeerConnections } from './connections.js';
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
import { Link, type LinkEnding, type PeerConnection, type ProbeOutcome } from './link.js';
import { type Peer, processKey, sameProcess } from './peer.js';
import type { Dial } from './wire.js';

/** A link with more than this waiting is closed. Flow control acts long before. */
const MAX_BUFFERED_BYTES = 256 * 2 ** 20;

export interface LinkEvents extends Pick<PeerConnectionEvents, 'beforeInput' | 'drained'> {
  up(link: Link): void;
  /** The peer's point has changed. */
  moved(link: Link): void;
  message(message: PeerMessage, link: Link): void;
  /** Called once for every link, also one that never came up. */
  ended(link: Link, ending: LinkEnding, wasUp: boolean): void;
  needs(link: Link): boolean;
  /** A broker asks whether its id is free. */
  claim(claimant: Peer, reply: (message: PeerMessage) => void): void;
  /** A broker was refused because this one is still claiming its id. */
  turnedAway(peer: Peer): void;
}

/** At most one link per peer: chooses the connection that carries it, and batches its messages. */
export class LinkTable {
  readonly connections: PeerConnections;
  private readonly byId = new Map<string, Link>();
  /** Dials of a process whose id has a link to another, by `processKey`. They show which of the two runs. */
  private readonly contenders = new Map<string, Link>();
  private unflushed = new Set<Link>();

  constructor(
    private readonly context: OverlayContext,
    dial: Dial,
    private readonly events: LinkEvents,
  ) {
    this.connections = new PeerConnections(context, dial, {
      beforeInput: (now) => events.beforeInput(now),
      message: (connection, message) => this.dispatch(connection, message),
      failed: (connection, ending, cause) => this.drop(connection, ending, cause),
      drained: () => events.drained(),
    });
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
    this.connections.connect(url).report = report;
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

  get buffered(): number {
    let bytes = 0;
    for (const link of this.byId.values()) bytes += link.buffered;
    return bytes;
  }

  /** Tells every peer, also those still shaking hands, where this broker now stands. */
  announceMove(): void {
    const message = hello(this.context);
    for (const { wire } of this.connections.live) wire.send(message);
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

  close(link: Link, ending: LinkEnding, cause: string): void {
    if (link.connection) this.drop(link.connection, ending, cause);
    else this.end(link, ending, cause);
  }

  /** Every link is out of the table before the first is reported, so listeners cannot send on one. */
  closeAll(cause: string): void {
    const links = [...this.byId.values(), ...this.contenders.values()];
    const connections = [...this.connections.live];
    this.byId.clear();
    this.contenders.clear();
    for (const connection of connections) this.connections.release(connection);
    for (const { report } of connections) report?.({ ending: 'closed', cause });
    for (const link of links) this.end(link, 'closed', cause);
  }

  /** Makes a link the one for its peer's id. */
  private file(link: Link): void {
    this.contenders.delete(processKey(link.peer));
    this.byId.set(link.peer.id, link);
  }

  private attempt(link: Link): void {
    const connection = this.connections.connect(link.peer.url);
    connection.link = link;
    link.attempts.add(connection);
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
    if (refusal) this.connections.logRefusal(refusal);
    if (intended && (refusal || !sameProcess(intended.peer, peer))) {
      intended.attempts.delete(connection);
      this.connections.release(connection);
      this.close(intended, 'gone', 'another broker answers at the address');
    } else if (refusal) {
      this.drop(connection, 'gone', refusal);
    } else if (sameProcess(peer, self)) {
      connection.report = undefined;
      this.connections.release(connection);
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
        this.connections.logRefusal(
          `The broker at ${peer.url} has the id ${peer.id}, which is in use at ${holder.url}.`,
        );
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
    if (!link || !this.connections.live.has(connection)) return;
    link.attempts.delete(connection);
    link.connection = connection;
    link.peer = peer;
    connection.heardAt = this.context.clock.now();
    offerNext(this.context.self, link);
    link.flush();
    this.events.up(link);
  }

  /** Closes one connection, and ends its link if it carried it or was its last attempt. */
  private drop(connection: PeerConnection, ending: LinkEnding, cause: string): void {
    if (!this.connections.release(connection)) return;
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

  private end(link: Link, ending: LinkEnding, cause: string): void {
    const { connection, peer } = link;
    if (this.byId.get(peer.id) === link) this.byId.delete(peer.id);
    if (this.contenders.get(processKey(peer)) === link) this.contenders.delete(processKey(peer));
    if (connection) this.connections.release(connection);
    for (const attempt of link.attempts) this.connections.release(attempt);
    link.connection = undefined;
    this.context.log.debug({ peer: peer.id, url: peer.url, ending, cause }, 'A link has ended');
    this.events.ended(link, ending, connection !== undefined);
  }
}
