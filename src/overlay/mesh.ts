import type { Clock, Random } from '../core/clock.js';
import { HybridClock } from '../core/hybrid-clock.js';
import { type Logger, LogThrottle, silentLogger } from '../core/logger.js';
import { type CallHandler, type CallOutcome, Calls, type Envelope } from './calls.js';
import { type PeerMessage, unpackPeer } from './codec.js';
import type { OverlayContext } from './context.js';
import { ClaimServer, IdClaim } from './id-claim.js';
import type { Link, LinkEnding } from './link.js';
import { LinkTable } from './link-table.js';
import { Membership } from './membership.js';
import { isPeer, type Peer, type Point, pointFor } from './peer.js';
import { type CheckMessage, type IntroduceMessage, readTable, type TableMessage } from './tables.js';
import { DEFAULT_OVERLAY_TIMERS, type OverlayTimers } from './timers.js';
import type { Dial, Wire, WireHandler } from './wire.js';

/** A neighbour's clock that is further than this from ours is logged, once in the period. */
const SKEW_WARNING_MS = 2000;
const SKEW_LOG_MS = 60_000;

export interface MeshOptions {
  id: string;
  /** Where other brokers reach this one. */
  url: string;
  /** Derived from the id if absent. */
  position?: Point;
  /** Addresses of brokers in the mesh. They may include this broker's own; if that is first, it may start the mesh. */
  join: readonly string[];
  /** Brokers link only if their names are equal, or both absent. */
  meshName?: string;
  /** Other brokers may know this address from an earlier process. See `mayBeRejoined`. */
  knownAddress?: boolean;
  /**
   * With this, the broker asks the whole mesh whether its id is free before it joins. If it is not, the
   * mesh stops, and this is called with the address of the broker that has it.
   */
  onIdInUse?: (holder: string) => void;
  clock: Clock;
  random: Random;
  dial: Dial;
  log?: Logger;
  timers?: Partial<OverlayTimers>;
}

/** The second form lets an object literal have fields besides its type. */
type Outgoing = PeerMessage | (PeerMessage & Record<string, unknown>);

/** One broker's place in the Delaunay overlay, and its links to other brokers. It does no I/O. */
export class Mesh {
  /** Versions that respect causality across the mesh. Linked brokers observe each other's. */
  readonly versions: HybridClock;
  private readonly context: OverlayContext;
  private readonly links: LinkTable;
  private readonly calls: Calls;
  private kept = new Set<string>();
  private readonly membership: Membership;
  private readonly claim: IdClaim;
  private readonly skewLog: LogThrottle;
  private readonly handlers = new Map<string, (message: never, from: Peer) => void>();
  private readonly changeListeners: (() => void)[] = [];
  private readonly drainListeners: (() => void)[] = [];
  private readonly linkDownListeners: ((peerId: string) => void)[] = [];

  constructor(options: MeshOptions) {
    const { id, url, meshName, clock, random, log = silentLogger, position = pointFor(id) } = options;
    // The random digits tell apart two starts within a millisecond.
    const incarnation = Math.floor(clock.wall()) * 1000 + Math.floor(random() * 1000);
    const self = { id, incarnation, url, position, point: position };
    if (!isPeer(self)) throw new RangeError('A broker needs an id, a URL and a position of two numbers.');
    const timers = { ...DEFAULT_OVERLAY_TIMERS, ...options.timers };
    this.versions = new HybridClock(clock);
    this.skewLog = new LogThrottle(clock, SKEW_LOG_MS);
    this.context = { self, claiming: false, meshName, clock, versions: this.versions, random, log, timers };
    this.links = new LinkTable(this.context, options.dial, {
      beforeInput: (now) => this.membership.recoverIfFrozen(now),
      up: ({ peer }) => this.membership.linkUp(peer),
      moved: ({ peer }) => this.membership.repair.linkChanged(peer),
      message: (message, link) => this.receive(message, link),
      ended: (link, ending, wasUp) => this.linkEnded(link, ending, wasUp),
      needs: (link) =>
        this.membership.repair.candidates.has(link.peer.id) ||
        this.kept.has(link.peer.id) ||
        this.calls.awaits(link),
      claim: (claimant, reply) => claims.answer(claimant, reply),
      turnedAway: (peer) => this.claim.alsoAsk(peer.url),
      drained: () => {
        for (const listener of this.drainListeners) this.guard(listener);
      },
    });
    this.calls = new Calls(clock, this.links, (task) => this.guard(task));
    this.membership = new Membership(this.context, this.links, options, () => {
      for (const listener of this.changeListeners) this.guard(listener);
    });
    const claims = new ClaimServer(this.context, this);
    const dial: Dial = (to, handler) => this.links.connections.dialSafely(to, handler);
    this.claim = new IdClaim(this.context, dial, options.join, (holder) => {
      this.context.claiming = false;
      if (holder === undefined) return this.membership.tickWithin(0);
      this.stop();
      options.onIdInUse?.(holder);
    });
    this.context.claiming = options.onIdInUse !== undefined && !this.membership.contacts.founder;
  }

  get self(): Peer {
    return this.context.self;
  }

  /** The Delaunay neighbours whose link is up. A new array only when they or their `mutual` change. */
  get neighbors(): readonly Peer[] {
    return this.membership.neighbors;
  }

  /** The neighbour exchange has finished, or there is nobody to join. False from a freeze to the rejoin. */
  get joined(): boolean {
    return this.membership.joined;
  }

  /** A neighbour has gone, and the links that take its place are not all up yet. */
  get repairing(): boolean {
    return this.membership.repairing;
  }

  /** Those that have neither answered nor refused since this broker started. */
  get silentJoinAddresses(): string[] {
    return this.membership.silentJoinAddresses;
  }

  /** Other brokers have found this one, but the mesh that it was told to join may be out of reach. */
  get joinUnanswered(): boolean {
    return this.membership.joinUnanswered;
  }

  /** This founder has only just started, and a mesh that knew its address may be about to take it back. */
  get mayBeRejoined(): boolean {
    return this.membership.mayBeRejoined;
  }

  /**
   * Brokers that neither left nor refused a connection, and have not come back: ex-neighbours, and those
   * that should have taken the place of one.
   */
  get missing(): readonly Peer[] {
    return this.membership.missing;
  }

  /** Milliseconds by which the time of day is ahead at the neighbour where it differs most from ours. */
  get skew(): number {
    const skews = this.neighbors.map(({ id }) => this.links.clocksOf(id)?.skew ?? 0);
    return skews.reduce((worst, skew) => (Math.abs(skew) > Math.abs(worst) ? skew : worst), 0);
  }

  start(): void {
    if (this.membership.phase !== 'new') return;
    this.membership.start();
    if (this.context.claiming) this.claim.start();
  }

  /** Takes a connection that another broker has opened. */
  accept(wire: Wire): WireHandler {
    if (!this.stopped) return this.links.connections.accept(wire);
    wire.close();
    return { frame() {}, activity() {}, closed() {} };
  }

  /** Hands the neighbours to each other, sends what is queued, and stops. */
  leave(): void {
    this.membership.repair.leave();
    this.links.flush();
    this.stop();
  }

  /** Closes every link without a word. Open calls fail, and listeners hear nothing more. */
  stop(): void {
    this.membership.stop();
    this.claim.stop();
    this.links.closeAll('this broker is stopping');
  }

  /** `neighbors`, `self`, `joined`, `repairing`, `missing` or `mayBeRejoined` has changed. */
  onChange(listener: () => void): void {
    this.changeListeners.push(listener);
  }

  /** A link that was up has closed, so messages may be lost. Precedes any message of a newer link. */
  onLinkDown(listener: (peerId: string) => void): void {
    this.linkDownListeners.push(listener);
  }

  /** The backlog of some link has drained. */
  onDrain(listener: () => void): void {
    this.drainListeners.push(listener);
  }

  /** Sets the handler of a message type. If it throws, the link that the message came on is closed. */
  handle<M>(type: string, handler: (message: M, from: Peer) => void): void {
    this.handlers.set(type, handler);
  }

  /** Sends in order, dialling if there is no link. Throws if the message is over `MAX_FRAME_BYTES`. */
  send(to: Peer, message: Outgoing): void {
    if (!this.stopped) this.links.send(to, message);
  }

  /** Sets the handler of a request type. It may reply later. */
  serve<Q, A>(type: string, handler: CallHandler<Q, A>): void {
    this.calls.serve(type, handler);
  }

  /** Sends a request, in order with messages. `done` runs exactly once, and never before this returns. */
  call<A>(to: Peer, request: Outgoing, timeoutMs: number, done: (outcome: CallOutcome<A>) => void): void {
    const finish = done as (outcome: CallOutcome<unknown>) => void;
    if (this.stopped) this.calls.failSoon(finish, 'closed');
    else this.calls.call(to, request, timeoutMs, finish);
  }

  /**
   * As `call`, but without an answer the request goes to a neighbour, whose handler must put it to the peer:
   * one cut link must not pass for a dead broker. `relayed` is absent if no neighbour was asked.
   */
  callOrRelay<A>(
    to: Peer,
    request: Outgoing,
    timeoutMs: number,
    done: (direct: CallOutcome<A>, relayed?: CallOutcome<A>) => void,
  ): void {
    this.call<A>(to, request, timeoutMs, (direct) => {
      const others = this.neighbors.filter(({ id }) => id !== to.id);
      if ('answer' in direct || others.length === 0) return done(direct);
      const relay = others[Math.floor(this.context.random() * others.length)];
      this.call<A>(relay, request, 1.5 * timeoutMs, (relayed) => done(direct, relayed));
    });
  }

  /** The link to this very process is up. */
  isLinked(peer: Peer): boolean {
    return this.links.linked(peer.id)?.incarnation === peer.incarnation;
  }

  /** Dials a broker, unless there is a link. */
  connect(peer: Peer): void {
    if (!this.stopped) this.links.open(peer);
  }

  /** Links to these brokers stay open while idle, in place of those named last time. */
  keepLinks(peers: readonly Peer[]): void {
    this.kept = new Set(peers.map(({ id }) => id));
  }

  /** Bytes sent to a peer that the network has not taken yet. */
  buffered(peerId: string): number {
    return this.links.get(peerId)?.buffered ?? 0;
  }

  /** What waits on all links together. */
  get allBuffered(): number {
    return this.links.buffered;
  }

  private get stopped(): boolean {
    return this.membership.phase === 'stopped';
  }

  private receive(message: PeerMessage, link: Link): void {
    const { peer } = link;
    switch (message.t) {
      case 'o.call':
        this.calls.receiveCall(message as Envelope, link);
        break;
      case 'o.reply':
        this.calls.receiveReply(message as Envelope, link);
        break;
      case 'o.table':
        this.membership.repair.receiveTable(peer, readTable(message as TableMessage));
        break;
      case 'o.check':
        this.compareClocks(link, message as CheckMessage);
        this.membership.repair.receiveCheck(peer, message as CheckMessage);
        break;
      case 'o.introduce':
        this.membership.repair.consider(unpackPeer((message as IntroduceMessage).peer));
        break;
      case 'o.leave':
        this.membership.repair.markUnreachable(peer, readTable(message as TableMessage));
        this.links.close(link, 'left', 'the broker has left');
        break;
      default:
        this.handlers.get(message.t)?.(message as never, peer);
    }
  }

  private compareClocks({ peer, connection }: Link, { time }: CheckMessage): void {
    connection?.clocks.read(time);
    const skewMs = connection?.clocks.skew ?? 0;
    if (Math.abs(skewMs) <= SKEW_WARNING_MS) return;
    this.skewLog.pass(peer.id, () =>
      this.context.log.warn(
        { peer: peer.id, url: peer.url, skewMs },
        "A neighbour's clock differs from ours",
      ),
    );
  }

  private linkEnded(link: Link, ending: LinkEnding, wasUp: boolean): void {
    const { peer } = link;
    this.calls.abandon(link, ending === 'gone' ? 'gone' : 'closed');
    if (this.stopped) return;
    this.membership.linkEnded(peer, ending, wasUp);
    if (!wasUp) return;
    for (const listener of this.linkDownListeners) this.guard(() => listener(peer.id));
    this.membership.reportChange();
  }

  private guard(task: () => void): void {
    try {
      task();
    } catch (error) {
      this.context.log.error({ err: error }, 'A listener of the mesh has thrown');
    }
  }
}
