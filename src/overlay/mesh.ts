import type { Clock, Random } from '../core/clock.js';
import { HybridClock } from '../core/hybrid-clock.js';
import { type Logger, LogThrottle, silentLogger } from '../core/logger.js';
import { type CallHandler, type CallOutcome, Calls, type Envelope } from './calls.js';
import { type PeerMessage, unpackPeer } from './codec.js';
import { Contacts } from './contacts.js';
import type { OverlayContext } from './context.js';
import { ClaimServer, IdClaim } from './id-claim.js';
import type { CloseCause, Link } from './link.js';
import { LinkTable } from './link-table.js';
import { isPeer, type Peer, type Point, pointFor, samePoint } from './peer.js';
import { NeighborRepair } from './repair.js';
import { type CheckMessage, type IntroduceMessage, readTable, type TableMessage } from './tables.js';
import { DEFAULT_OVERLAY_TIMERS, type OverlayTimers } from './timers.js';
import type { Dial, Wire, WireHandler } from './wire.js';

/** A neighbour's clock that is further than this from ours is logged, once in the period. */
const SKEW_WARNING_MS = 2000;
const SKEW_LOG_MS = 60_000;
/** Heartbeats for which a founder waits to be found. Ex-neighbours probe every 0.5 to 0.75 of one. */
const REJOIN_BEATS = 1.2;

export interface MeshOptions {
  id: string;
  /** Where other brokers reach this one. */
  url: string;
  /** Derived from the id if absent. */
  position?: Point;
  /** Addresses of brokers in the mesh. They may include this broker's own. */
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
  private readonly repair: NeighborRepair;
  private readonly contacts: Contacts;
  private readonly claim: IdClaim;
  private readonly skewLog: LogThrottle;
  private readonly handlers = new Map<string, (message: never, from: Peer) => void>();
  private readonly changeListeners: (() => void)[] = [];
  private readonly drainListeners: (() => void)[] = [];
  private readonly linkDownListeners: ((peerId: string) => void)[] = [];

  private phase: 'new' | 'running' | 'stopped' = 'new';
  private currentNeighbors: readonly Peer[] = [];
  private hasJoined: boolean;
  private hasHole = false;
  /** Set until a broker at a known address has had a neighbour, or has waited long enough for one. */
  private awaitedUntil: number | undefined;
  /** Set while rejoining after a freeze: when to conclude that nobody else is left. */
  private rejoinBy: number | undefined;
  /** What the listeners last heard of. */
  private announced: readonly unknown[];

  private beatAt = 0;
  private checkAt = 0;
  private tickDueAt = Number.POSITIVE_INFINITY;
  private cancelTick = (): void => {};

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
      beforeInput: (now) => this.recoverIfFrozen(now),
      up: ({ peer }) => this.linkUp(peer),
      moved: ({ peer }) => this.repair.linkChanged(peer),
      message: (message, link) => this.receive(message, link),
      ended: (link, ending, wasUp) => this.linkEnded(link, ending, wasUp),
      needs: (link) => this.repair.candidates.has(link.peer.id) || this.calls.awaits(link),
      claim: (claimant, reply) => claims.answer(claimant, reply),
      turnedAway: (peer) => this.claim.alsoAsk(peer.url),
      drained: () => {
        for (const listener of this.drainListeners) this.guard(listener);
      },
    });
    this.calls = new Calls(clock, this.links, (task) => this.guard(task));
    this.repair = new NeighborRepair(this.context, this.links, {
      settled: () => this.publish(),
      cutOff: (peer) => this.contacts.miss(peer),
    });
    this.contacts = new Contacts(this.context, this.links, options.join, {
      changed: () => this.contactsChanged(),
      notDialledBack: (peer) => {
        if (!this.hasJoined) this.repair.consider(peer);
      },
    });
    const claims = new ClaimServer(this.context, this);
    const dial: Dial = (to, handler) => this.links.dialSafely(to, handler);
    this.claim = new IdClaim(this.context, dial, options.join, (holder) => {
      this.context.claiming = false;
      if (holder === undefined) return this.tickWithin(0);
      this.stop();
      options.onIdInUse?.(holder);
    });
    this.context.claiming = options.onIdInUse !== undefined && !this.contacts.founder;
    this.hasJoined = this.contacts.founder;
    if (options.knownAddress) this.awaitedUntil = Number.POSITIVE_INFINITY;
    this.announced = [self, this.currentNeighbors, false, false, this.missing, this.mayBeRejoined];
  }

  get self(): Peer {
    return this.context.self;
  }

  /** The Delaunay neighbours whose link is up. A new array only when they or their `mutual` change. */
  get neighbors(): readonly Peer[] {
    return this.currentNeighbors;
  }

  /** The neighbour exchange has finished, or there is nobody to join. False from a freeze to the rejoin. */
  get joined(): boolean {
    return this.hasJoined && !this.wasFrozen(this.context.clock.now());
  }

  /** A neighbour has gone, and the links that take its place are not all up yet. */
  get repairing(): boolean {
    return this.hasHole;
  }

  /** A live broker that should be a neighbour has no link to this one, so both may claim the points between them. */
  get bypassing(): boolean {
    return this.repair.bypassing;
  }

  /** Other brokers have found this one, but the mesh that it was told to join may be out of reach. */
  get joinUnanswered(): boolean {
    return this.hasJoined && this.contacts.unanswered;
  }

  /** This founder has only just started, and a mesh that knew its address may be about to take it back. */
  get mayBeRejoined(): boolean {
    return this.awaitedUntil !== undefined && this.contacts.founder;
  }

  /**
   * Brokers that neither left nor refused a connection, and have not come back: ex-neighbours, and those
   * that should have taken the place of one.
   */
  get missing(): readonly Peer[] {
    return this.contacts.missing;
  }

  /** Milliseconds by which the time of day is ahead at the neighbour where it differs most from ours. */
  get skew(): number {
    const skews = this.currentNeighbors.map(({ id }) => this.links.clocksOf(id)?.skew ?? 0);
    return skews.reduce((worst, skew) => (Math.abs(skew) > Math.abs(worst) ? skew : worst), 0);
  }

  start(): void {
    if (this.phase !== 'new') return;
    const { clock, random, timers } = this.context;
    this.phase = 'running';
    this.beatAt = clock.now();
    this.checkAt = clock.now() + random() * timers.checkMs;
    if (this.awaitedUntil !== undefined) this.awaitedUntil = clock.now() + REJOIN_BEATS * timers.heartbeatMs;
    if (this.context.claiming) this.claim.start();
    this.tickWithin(0);
    this.publish();
  }

  /** Takes a connection that another broker has opened. */
  accept(wire: Wire): WireHandler {
    if (this.phase !== 'stopped') return this.links.accept(wire);
    wire.close();
    return { frame() {}, activity() {}, closed() {} };
  }

  /** Hands the neighbours to each other, sends what is queued, and stops. */
  leave(): void {
    this.repair.leave();
    this.links.flush();
    this.stop();
  }

  /** Closes every link without a word. Open calls fail, and listeners hear nothing more. */
  stop(): void {
    this.phase = 'stopped';
    this.hasJoined = false;
    this.currentNeighbors = [];
    this.cancelTick();
    this.claim.stop();
    this.repair.stop();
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
    if (this.phase !== 'stopped') this.links.send(to, message);
  }

  /** Sets the handler of a request type. It may reply later. */
  serve<Q, A>(type: string, handler: CallHandler<Q, A>): void {
    this.calls.serve(type, handler);
  }

  /** Sends a request, in order with messages. `done` runs exactly once, and never before this returns. */
  call<A>(to: Peer, request: Outgoing, timeoutMs: number, done: (outcome: CallOutcome<A>) => void): void {
    const finish = done as (outcome: CallOutcome<unknown>) => void;
    if (this.phase === 'stopped') this.calls.failSoon(finish, 'closed');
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

  /** Bytes sent to a peer that the network has not taken yet. */
  buffered(peerId: string): number {
    return this.links.get(peerId)?.buffered ?? 0;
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
        this.repair.receiveTable(peer, readTable(message as TableMessage));
        break;
      case 'o.check':
        this.compareClocks(link, message as CheckMessage);
        this.repair.receiveCheck(peer, message as CheckMessage);
        break;
      case 'o.introduce':
        this.repair.consider(unpackPeer((message as IntroduceMessage).peer));
        break;
      case 'o.leave':
        this.repair.markUnreachable(peer, readTable(message as TableMessage));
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

  private linkUp(peer: Peer): void {
    this.contacts.meet(peer);
    this.repair.linkChanged(peer);
    this.announce();
  }

  private linkEnded(link: Link, ending: CloseCause, wasUp: boolean): void {
    const { peer } = link;
    this.calls.abandon(link, ending === 'gone' ? 'gone' : 'closed');
    if (this.phase === 'stopped') return;
    if (!wasUp && ending === 'closed') this.repair.markSilent(peer);
    else this.repair.markUnreachable(peer);
    if (!wasUp) return;
    if (this.currentNeighbors.some(({ id }) => id === peer.id)) {
      this.context.log.info({ peer: peer.id, url: peer.url, ending }, 'Lost a neighbour');
      this.currentNeighbors = this.currentNeighbors.filter(({ id }) => id !== peer.id);
      for (const neighbor of this.currentNeighbors) {
        neighbor.mutual = neighbor.mutual?.filter((point) => !samePoint(point, peer.point));
      }
      this.hasHole = true;
      this.contacts.lose(peer, ending);
      this.tickWithin(0);
    }
    for (const listener of this.linkDownListeners) this.guard(() => listener(peer.id));
    this.announce();
  }

  private contactsChanged(): void {
    if (this.phase !== 'running') return;
    this.tickWithin(this.context.timers.fastMs);
    this.updateJoined();
    this.announce();
  }

  /** Brings the public view up to date with the repair step that has just run. */
  private publish(): void {
    const { ring, candidates } = this.repair;
    const before = this.currentNeighbors;
    let changed = ring.length !== before.length;
    for (const neighbor of ring) {
      const table = candidates.get(neighbor.id)?.table?.peers ?? [];
      const mutual = ring
        .filter(({ id }) => table.some((listed) => listed.id === id))
        .map(({ point }) => point);
      const held = before.includes(neighbor) ? neighbor.mutual : undefined;
      if (held?.length === mutual.length && mutual.every((point) => held.includes(point))) continue;
      neighbor.mutual = mutual;
      changed = true;
    }
    if (changed) this.currentNeighbors = [...ring];
    if (ring.length > 0) this.awaitedUntil = undefined;
    if (this.repair.settled) this.hasHole = false;
    else this.tickWithin(this.context.timers.heartbeatMs / 2);
    this.updateJoined();
    this.announce();
  }

  private updateJoined(): void {
    if (this.hasJoined || this.phase !== 'running' || !this.repair.settled) return;
    const nobodyLeft =
      this.rejoinBy !== undefined && (this.context.clock.now() >= this.rejoinBy || this.contacts.exhausted);
    const exchanged = this.currentNeighbors.length > 0;
    this.hasJoined = exchanged || nobodyLeft || (this.rejoinBy === undefined && this.contacts.founder);
    if (!this.hasJoined) return;
    this.rejoinBy = undefined;
    this.context.log.info({ neighbors: this.currentNeighbors.length }, 'Joined the mesh');
  }

  private announce(): void {
    const state = [
      this.self,
      this.currentNeighbors,
      this.hasJoined,
      this.hasHole,
      this.missing,
      this.mayBeRejoined,
    ];
    if (this.phase === 'stopped' || state.every((part, i) => part === this.announced[i])) return;
    this.announced = state;
    for (const listener of this.changeListeners) this.guard(listener);
  }

  /** The repair loop. It runs with the heartbeat at rest, and sooner when something is due. */
  private tick(): void {
    const { clock, timers } = this.context;
    const now = clock.now();
    const heldUpMs = Math.max(0, now - this.tickDueAt);
    this.tickDueAt = Number.POSITIVE_INFINITY;
    this.recoverIfFrozen(now);
    const suspicious = this.links.watch(now, heldUpMs);
    this.repair.tick(now);
    // Timers may fire a little early, and a heartbeat should not wait a further turn for that.
    if (now - this.beatAt >= timers.heartbeatMs * 0.99) {
      this.beatAt = now;
      if (now >= this.checkAt) {
        this.checkAt = now + timers.checkMs - timers.heartbeatMs / 2;
        this.repair.check(now);
      }
      this.links.beat(now);
    }
    if (this.phase !== 'running') return;
    if (this.awaitedUntil !== undefined && now >= this.awaitedUntil) this.awaitedUntil = undefined;
    if (this.awaitedUntil !== undefined) this.tickWithin(Math.max(1, this.awaitedUntil - now));
    const untilProbe = this.context.claiming
      ? Number.POSITIVE_INFINITY
      : this.contacts.tick(now, this.currentNeighbors, this.hasJoined);
    const untilRepair = suspicious || !this.repair.settled ? timers.fastMs : Number.POSITIVE_INFINITY;
    this.tickWithin(Math.min(Math.max(1, untilProbe), untilRepair, this.beatAt + timers.heartbeatMs - now));
    this.updateJoined();
    this.announce();
  }

  private tickWithin(ms: number): void {
    const { clock } = this.context;
    if (this.phase !== 'running' || clock.now() + ms >= this.tickDueAt) return;
    this.cancelTick();
    this.tickDueAt = clock.now() + ms;
    this.cancelTick = clock.after(ms, () => this.tick());
  }

  private wasFrozen(now: number): boolean {
    return this.phase === 'running' && now - this.beatAt > this.context.timers.deadMs;
  }

  /** After a freeze the others have given this broker up, and what waits in its sockets is stale. */
  private recoverIfFrozen(now: number): void {
    if (!this.wasFrozen(now)) return;
    const { log, timers } = this.context;
    log.warn({ frozenMs: Math.round(now - this.beatAt) }, 'This broker was frozen, and rejoins the mesh');
    if (this.hasJoined || this.rejoinBy !== undefined) this.rejoinBy = now + timers.handshakeMs;
    this.beatAt = now;
    this.hasJoined = false;
    this.repair.settled = false;
    const neighbors = this.currentNeighbors;
    this.currentNeighbors = [];
    for (const peer of neighbors) this.contacts.lose(peer, 'closed');
    this.links.closeAll('this broker was frozen');
    this.announce();
    this.repair.startOver();
    this.tickWithin(0);
  }

  private guard(task: () => void): void {
    try {
      task();
    } catch (error) {
      this.context.log.error({ err: error }, 'A listener of the mesh has thrown');
    }
  }
}
