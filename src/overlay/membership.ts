import { Contacts } from './contacts.js';
import type { OverlayContext } from './context.js';
import type { LinkEnding } from './link.js';
import type { LinkTable } from './link-table.js';
import { type Peer, samePoint } from './peer.js';
import { NeighborRepair } from './repair.js';

/** Heartbeats for which a founder waits to be found. Ex-neighbours probe every 0.5 to 0.75 of one. */
const REJOIN_BEATS = 1.2;

/**
 * Whether this broker is in the mesh, and who its neighbours are. It runs the loop that keeps both true through
 * joins, losses and freezes. `Mesh` passes its getters on, and says what each means.
 */
export class Membership {
  readonly repair: NeighborRepair;
  readonly contacts: Contacts;
  phase: 'new' | 'running' | 'stopped' = 'new';
  private currentNeighbors: readonly Peer[] = [];
  private hasJoined: boolean;
  private hasHole = false;
  /** Set until a broker at a known address has had a neighbour, or has waited long enough for one. */
  private awaitedUntil: number | undefined;
  /** Set while rejoining after a freeze: when to conclude that nobody else is left. */
  private rejoinBy: number | undefined;
  /** The state as it was last reported. */
  private reported: readonly unknown[];

  private beatAt = 0;
  private checkAt = 0;
  private tickDueAt = Number.POSITIVE_INFINITY;
  private cancelTick = (): void => {};

  constructor(
    private readonly context: OverlayContext,
    private readonly links: LinkTable,
    options: { join: readonly string[]; knownAddress?: boolean },
    private readonly changed: () => void,
  ) {
    this.repair = new NeighborRepair(context, links, {
      stepEnded: () => this.applyRepair(),
      cutOff: (peer) => this.contacts.miss(peer),
    });
    this.contacts = new Contacts(context, links, options.join, {
      changed: () => this.contactsChanged(),
      notDialledBack: (peer) => {
        if (!this.hasJoined) this.repair.consider(peer);
      },
    });
    this.hasJoined = this.contacts.founder;
    if (options.knownAddress) this.awaitedUntil = Number.POSITIVE_INFINITY;
    this.reported = [context.self, this.currentNeighbors, false, false, this.missing, this.mayBeRejoined];
  }

  get neighbors(): readonly Peer[] {
    return this.currentNeighbors;
  }

  get joined(): boolean {
    return this.hasJoined && !this.wasFrozen(this.context.clock.now());
  }

  get repairing(): boolean {
    return this.hasHole;
  }

  get silentJoinAddresses(): string[] {
    return this.contacts.silent;
  }

  get joinUnanswered(): boolean {
    return this.hasJoined && this.contacts.unanswered;
  }

  get mayBeRejoined(): boolean {
    return this.awaitedUntil !== undefined && this.contacts.founder;
  }

  get missing(): readonly Peer[] {
    return this.contacts.missing;
  }

  start(): void {
    const { clock, random, timers } = this.context;
    this.phase = 'running';
    this.beatAt = clock.now();
    this.checkAt = clock.now() + random() * timers.checkMs;
    if (this.awaitedUntil !== undefined) this.awaitedUntil = clock.now() + REJOIN_BEATS * timers.heartbeatMs;
    this.tickWithin(0);
    this.applyRepair();
  }

  stop(): void {
    this.phase = 'stopped';
    this.hasJoined = false;
    this.currentNeighbors = [];
    this.cancelTick();
    this.repair.stop();
  }

  linkUp(peer: Peer): void {
    this.contacts.meet(peer);
    this.repair.linkChanged(peer);
    this.reportChange();
  }

  /** Call `reportChange` afterwards. */
  linkEnded(peer: Peer, ending: LinkEnding, wasUp: boolean): void {
    if (!wasUp && ending === 'closed') this.repair.markSilent(peer);
    else this.repair.markUnreachable(peer);
    if (!wasUp || !this.currentNeighbors.some(({ id }) => id === peer.id)) return;
    this.context.log.info({ peer: peer.id, url: peer.url, ending }, 'Lost a neighbour');
    this.currentNeighbors = this.currentNeighbors.filter(({ id }) => id !== peer.id);
    for (const neighbor of this.currentNeighbors) {
      neighbor.mutual = neighbor.mutual?.filter((point) => !samePoint(point, peer.point));
    }
    this.hasHole = true;
    this.contacts.lose(peer, ending);
    this.tickWithin(0);
  }

  private contactsChanged(): void {
    if (this.phase !== 'running') return;
    this.tickWithin(this.context.timers.fastMs);
    this.updateJoined();
    this.reportChange();
  }

  /** Brings the public view up to date with the repair step that has just run. */
  private applyRepair(): void {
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
    this.reportChange();
  }

  private updateJoined(): void {
    if (this.hasJoined || this.phase !== 'running' || !this.repair.settled) return;
    const nobodyLeft =
      this.rejoinBy !== undefined && (this.context.clock.now() >= this.rejoinBy || this.contacts.exhausted);
    const exchanged = this.currentNeighbors.length > 0;
    const founds = this.rejoinBy === undefined && (this.contacts.founder || this.contacts.mayStartAlone);
    this.hasJoined = exchanged || nobodyLeft || founds;
    if (!this.hasJoined) return;
    this.rejoinBy = undefined;
    const { log } = this.context;
    if (founds && !exchanged && !this.contacts.founder)
      log.warn({}, "No other join address answers, and the first is this broker's, so it starts the mesh");
    else log.info({ neighbors: this.currentNeighbors.length }, 'Joined the mesh');
  }

  /** Reports a change, if there has been one since the last report. */
  reportChange(): void {
    const state = [
      this.context.self,
      this.currentNeighbors,
      this.hasJoined,
      this.hasHole,
      this.missing,
      this.mayBeRejoined,
    ];
    if (this.phase === 'stopped' || state.every((part, i) => part === this.reported[i])) return;
    this.reported = state;
    this.changed();
  }

  /** The repair loop. It runs with the heartbeat at rest, and sooner when something is due. */
  private tick(): void {
    const { clock, timers } = this.context;
    const now = clock.now();
    const heldUpMs = Math.max(0, now - this.tickDueAt);
    this.tickDueAt = Number.POSITIVE_INFINITY;
    this.recoverIfFrozen(now);
    const suspicious = this.links.connections.watch(now, heldUpMs);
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
    this.reportChange();
  }

  tickWithin(ms: number): void {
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
  recoverIfFrozen(now: number): void {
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
    this.reportChange();
    this.repair.startOver();
    this.tickWithin(0);
  }
}
