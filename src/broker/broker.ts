import type { Clock, Random } from '../core/clock.js';
import { type Logger, silentLogger } from '../core/logger.js';
import { MemoryBudget } from '../core/memory-budget.js';
import { Scheduler, type Steps } from '../core/scheduler.js';
import { Signal } from '../core/signal.js';
import { StoppableClock } from '../core/stoppable-clock.js';
import type { Journal, LogContext } from '../log/journal.js';
import { Mesh, type MeshOptions } from '../overlay/mesh.js';
import type { Point } from '../overlay/peer.js';
import type { OverlayTimers } from '../overlay/timers.js';
import type { Dial, Wire, WireHandler } from '../overlay/wire.js';
import { RangecastError } from '../protocol/errors.js';
import { DEFAULT_LIMITS, DEFAULT_TIMERS, type Limits, type Timers } from '../protocol/limits.js';
import type { Format, PeerAddresses } from '../protocol/messages.js';
import type { BrokerStatus } from '../protocol/status.js';
import { reportClients } from './client-report.js';
import { FailoverList } from './failover-list.js';
import type { Authenticate, Grant } from './grant.js';
import { LoadMonitor, type MeasureLoad } from './load-monitor.js';
import { MemoryGuard } from './memory-guard.js';
import { Referrer } from './referrer.js';
import { Services } from './services.js';
import { drainingError, Session, type SessionHost } from './session.js';
import { type BrokerSurvey, surveyor } from './survey.js';
import type { ClientHandler, ClientSocket } from './wire/socket.js';

export type { BrokerSurvey };

/** A leaving broker serves replay until nobody has asked for this long. */
const LINGER = 1000;
const SESSIONS_PER_STEP = 500;
/** So many clients that keep up have their lag measured in a second, at most. */
const LAG_PROBES = 250;

export interface BrokerConfig extends Pick<MeshOptions, 'meshName' | 'knownAddress' | 'onIdInUse'> {
  id: string;
  url: string;
  position?: Point;
  zone?: string;
  join: readonly string[];
  clock: Clock;
  random: Random;
  dial: Dial;
  log?: Logger;
  limits?: Partial<Limits>;
  timers?: Partial<Timers>;
  overlayTimers?: Partial<OverlayTimers>;
  journal?: Journal;
  /** For the status. */
  version?: string;
  /** Without it, every client may do everything. */
  authenticate?: Authenticate;
  /** Without it, the broker takes no part in referrals. */
  measureLoad?: MeasureLoad;
  /** A client that dials `url` may reach another broker, so none is referred here. */
  sharedAddress?: boolean;
}

/** A whole broker, without I/O: sockets and the simulator drive it through the same few calls. */
export class Broker implements SessionHost {
  readonly context: LogContext;
  readonly services: Services;
  readonly authenticate: Authenticate | undefined;
  readonly survey: (done: (brokers: BrokerSurvey[]) => void) => void;
  readonly writeTurns: Scheduler;
  draining = false;
  private readonly sessions = new Set<Session>();
  private readonly loadMonitor: LoadMonitor;
  private readonly guard: MemoryGuard;
  private readonly referrer: Referrer;
  private readonly failover: FailoverList;
  /** It has caught up with its neighbours since it last joined. */
  private caughtUp = false;
  private readonly clock: StoppableClock;
  private readonly version: string;
  private nextSessionTick = 0;
  /** Who waits for the broker to have stopped. */
  private readonly onHalt: (() => void)[] = [];

  constructor(options: BrokerConfig) {
    const { id, url, position, join, random, dial, journal, log = silentLogger } = options;
    const clock = new StoppableClock(options.clock);
    this.clock = clock;
    const mesh = new Mesh({
      id,
      url,
      position,
      join,
      meshName: options.meshName,
      knownAddress: options.knownAddress,
      onIdInUse: options.onIdInUse,
      clock: options.clock,
      random,
      dial,
      log,
      timers: options.overlayTimers,
    });
    const counters = {
      published: 0,
      delivered: 0,
      forwarded: 0,
      received: 0,
      wasted: 0,
      replayed: 0,
      gaps: 0,
      refused: 0,
      slowClosed: 0,
      cachedPans: 0,
      referred: 0,
    };
    const limits = { ...DEFAULT_LIMITS, ...options.limits };
    const timers = { ...DEFAULT_TIMERS, ...options.timers };
    const stateChanged = new Signal(clock);
    const memory = new MemoryBudget(limits.memoryBytes);
    const scheduler = new Scheduler(clock, timers.turn);
    this.context = {
      clock,
      random,
      log,
      limits,
      timers,
      mesh,
      journal,
      counters,
      memory,
      scheduler,
      stateChanged,
    };
    this.authenticate = options.authenticate;
    this.services = new Services(this.context, options.zone);
    this.writeTurns = new Scheduler(clock, timers.turn);
    this.guard = new MemoryGuard(this.context, this.services, this.sessions);
    this.survey = surveyor(this.context, this.services.trees, () => ({
      clients: reportClients(this.sessions),
      journal: this.services.monitor?.status,
    }));
    this.version = options.version ?? '';
    const { roster, routes } = this.services;
    const admits = (): boolean =>
      !options.sharedAddress && this.ready && this.sessions.size < limits.connections && memory.room > 0;
    this.loadMonitor = new LoadMonitor(this.context, routes, options.measureLoad, admits);
    this.referrer = new Referrer(this.context, this.services, this.loadMonitor, this.sessions);
    this.failover = new FailoverList(this.context, roster, this.loadMonitor.reports);
    for (const part of [mesh, roster, routes]) {
      part.onChange(() => {
        this.failover.invalidate();
        if (this.sessions.size > 0) this.announcePeers();
      });
    }
    mesh.onChange(() => stateChanged.notify());
    mesh.onDrain(() => stateChanged.notify());
  }

  get serving(): boolean {
    const { mesh } = this.context;
    const { directory, values, monitor } = this.services;
    this.caughtUp =
      mesh.joined && (this.caughtUp || (directory.synced && values.handedOver && monitor?.tried !== false));
    return this.caughtUp;
  }

  /** It has joined, knows who publishes and what it owns, and is not leaving. */
  get ready(): boolean {
    return this.serving && !this.draining;
  }

  peers(): PeerAddresses {
    this.announcePeers();
    return this.failover.announced;
  }

  start(): void {
    this.context.mesh.start();
    this.tick();
  }

  acceptPeer(wire: Wire): WireHandler {
    return this.context.mesh.accept(wire);
  }

  /** Without a grant, a broker that authenticates waits for a token in `hello` or `auth`. */
  acceptClient(socket: ClientSocket, format: Format, grant?: Grant): ClientHandler {
    const { connections } = this.context.limits;
    const session = new Session(this, socket, format, grant);
    if (this.sessions.size >= connections) this.removeEnded();
    if (this.draining) session.closeWith(drainingError());
    else if (!this.guard.admitsConnection)
      session.closeWith(
        new RangecastError(
          'too_many',
          'This broker has no memory for more connections (the limit memoryBytes).',
        ),
      );
    else if (this.sessions.size < connections) {
      this.sessions.add(session);
      this.guard.count(session, 1);
    } else
      session.closeWith(
        new RangecastError('too_many', `This broker has its limit of ${connections} connections.`),
      );
    return session;
  }

  status(): BrokerStatus {
    const { mesh, counters, memory } = this.context;
    const { roster, routes, sources, values, fanouts, detector, monitor } = this.services;
    const { id, url, position } = mesh.self;
    this.removeEnded();
    this.guard.measure();
    return {
      id,
      url,
      position,
      ready: this.ready,
      neighbors: mesh.neighbors.map((peer) => ({ id: peer.id, url: peer.url, position: peer.position })),
      shortcuts: routes.shortcuts.map((peer) => ({ id: peer.id, url: peer.url, position: peer.position })),
      zone: roster.zone || undefined,
      members: roster.members.length,
      lost: detector.lost.map((peer) => ({ id: peer.id, url: peer.url })),
      clockSkew: Math.round(mesh.skew),
      load: Math.round(100 * this.loadMonitor.load) / 100,
      journal: monitor?.status,
      clients: reportClients(this.sessions),
      version: this.version,
      counters: { ...counters },
      memory: { limit: memory.limit, ...memory.used },
      gauges: {
        connections: this.sessions.size,
        subscriptions: fanouts.subscriptions,
        streams: new Set([...fanouts.byStream.keys(), ...sources.streams, ...values.store.tables.keys()])
          .size,
        sources: sources.size,
        keys: values.store.size,
        valueBytes: values.store.bytes,
        logBytes: sources.logBytes,
      },
    };
  }

  /** Declares a lost broker gone for good. Returns whether one had this id. */
  forget(id: string): boolean {
    return this.services.detector.forget(id);
  }

  /**
   * Leaves without loss: answers the publishes in hand, hands over its values, ends its sources, sends
   * its clients on, and stays for as long as others read its logs. Each wait ends at the deadline.
   */
  drain(done: () => void): void {
    const { clock, timers, mesh, stateChanged } = this.context;
    const { sources, replayServer, values, fanouts } = this.services;
    if (this.clock.stopped) done();
    else this.onHalt.push(done);
    if (this.draining) return;
    const deadline = clock.now() + timers.drain;
    const when = (condition: () => boolean, next: () => void): void =>
      stateChanged.whenOrAt(clock, deadline, condition, next);
    const leave = (): void => {
      mesh.leave();
      this.halt();
    };
    const linger = (): void => {
      const endedAt = clock.now();
      sources.endAll();
      this.announcePeers('now');
      for (const session of this.sessions) session.sendElsewhere();
      const needless = sources.size === 0 || mesh.neighbors.length === 0;
      when(() => needless || clock.now() > Math.max(endedAt, replayServer.askedAt) + LINGER, leave);
    };
    const retire = (): void => {
      let retired = false;
      values.retire(() => {
        retired = true;
        stateChanged.notify();
      });
      when(() => retired, linger);
    };
    this.draining = true;
    const delivered = (): boolean => [...fanouts.byStream.values()].every(({ reader }) => !reader.paused);
    when(() => !this.serving || ([...this.sessions].every((session) => session.idle) && delivered()), retire);
  }

  /** Stops at once, as a crash would. */
  stop(): void {
    this.context.mesh.stop();
    this.halt();
  }

  private halt(): void {
    for (const session of this.sessions) session.sendElsewhere();
    this.draining = true;
    this.clock.stop();
    for (const done of this.onHalt.splice(0)) done();
  }

  /** The periodic work of everything above the overlay. */
  private tick(): void {
    const { clock, timers } = this.context;
    clock.after(timers.repair, () => this.tick());
    this.services.tick();
    this.guard.tick();
    this.loadMonitor.tick();
    if (this.ready) this.referrer.tick();
    this.context.stateChanged.notify();
    const now = clock.now();
    if (now < this.nextSessionTick) return;
    this.nextSessionTick = now + timers.clientBeat / 2 - timers.repair;
    this.removeEnded();
    if (this.sessions.size > 0) this.announcePeers();
    this.context.scheduler.run(this.tickSessions());
  }

  private *tickSessions(): Steps {
    const lagPeriod = Math.max(this.context.timers.clientBeat, (1000 * this.sessions.size) / LAG_PROBES);
    let count = 0;
    for (const session of [...this.sessions]) {
      session.tick(lagPeriod);
      if (++count % SESSIONS_PER_STEP === 0) yield;
    }
  }

  private announcePeers(when?: 'now'): void {
    if (!this.failover.update(when)) return;
    const message = { op: 'peers', ...this.failover.announced } as const;
    for (const session of this.sessions) if (session.greeted) session.output.send(message);
  }

  private removeEnded(): void {
    for (const session of this.sessions) {
      if (!session.ended || !session.idle) continue;
      this.sessions.delete(session);
      this.guard.count(session, -1);
      session.dispose();
    }
  }
}
