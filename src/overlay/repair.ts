import type { OverlayContext } from './context.js';
import { delaunayNeighbors, nearest } from './geometry.js';
import type { LinkTable } from './link-table.js';
import { type Peer, processKey, samePoint, sameProcess, separatedPoint } from './peer.js';
import {
  type CheckMessage,
  digestOf,
  introduction,
  type NeighborTable,
  tableFor,
  tableMessage,
  tableOf,
} from './tables.js';

/** Past this many candidates, the surplus is passed on before another is taken. */
const MAX_CANDIDATES = 2048;
/** Past these many, the oldest is forgotten. */
const MAX_UNREACHABLE = 256;
const MAX_LOST_TABLES = 32;

interface RepairEvents {
  /** `settle` has run, whether or not that has left everything `settled`. */
  stepEnded(): void;
  /** A broker across a hole neither answers nor refuses. The lost neighbour may have been its only witness. */
  cutOff(peer: Peer): void;
}

export interface Candidate {
  /** As others describe it until the link is up, and from then on as it describes itself. */
  peer: Peer;
  /** Its neighbours, as it last reported them. */
  table?: NeighborTable;
  /** The digest of the table that it holds of us, if it holds one. */
  told?: number;
  /** When we began to wait for its link. */
  dialledAt?: number;
}

/**
 * Finds and keeps this broker's Delaunay neighbours (Lee and Lam §3). Joining, leaving, failure and
 * the merging of meshes are all one step, `settle`, which recomputes everything from the candidates:
 *
 * - link to those that are neighbours among all the brokers heard of;
 * - tell each neighbour who the others are, whenever that changes;
 * - introduce every other candidate to the neighbour nearest to it, and forget it.
 *
 * The last rule is the greedy routing of a join. It also means that no edge is dropped without a
 * shorter one taking its place, so a connected mesh stays connected however wrong its tables are.
 * Tables list only live links, so a dead broker is gossiped no longer than it takes to notice.
 */
export class NeighborRepair {
  readonly candidates = new Map<string, Candidate>();
  /** The Delaunay neighbours among the candidates whose link is up, in order around this broker. */
  ring: readonly Peer[] = [];
  /** Every neighbour that we have heard of is linked and has sent its table. */
  settled = true;
  /** By `processKey`, those that could not be reached. Gossip about them is ignored for a while; a link is not. */
  private readonly unreachable = new Map<string, { until: number }>();
  /** The last tables of lost neighbours, which name the brokers across the hole. */
  private lostTables: { peers: readonly Peer[]; until: number }[] = [];
  /** When a twin was last seen: another broker with the same position. */
  private twinSeenAt = Number.NEGATIVE_INFINITY;
  private scheduled = false;
  private stopped = false;

  constructor(
    private readonly context: OverlayContext,
    private readonly links: LinkTable,
    private readonly events: RepairEvents,
  ) {}

  /** Takes charge of a broker: it becomes a neighbour or is passed on. */
  consider(peer: Peer): Candidate | undefined {
    if (peer.id === this.context.self.id) return undefined;
    if (this.candidates.size >= MAX_CANDIDATES) this.settle();
    let candidate = this.candidates.get(peer.id);
    if (!candidate || (!sameProcess(candidate.peer, peer) && !this.links.linked(peer.id))) {
      if (this.isUnreachable(peer) || this.candidates.size >= MAX_CANDIDATES) return undefined;
      candidate = { peer };
      this.candidates.set(peer.id, candidate);
      this.settleSoon();
    }
    return candidate;
  }

  receiveTable(from: Peer, table: NeighborTable): void {
    const isSelf = ({ id }: Peer): boolean => id === this.context.self.id;
    const listsUs = table.peers.some(isSelf);
    // A table that leaves us out is a refusal. Answering it with our own would never end.
    const candidate = listsUs ? this.consider(from) : this.candidates.get(from.id);
    if (!candidate) return;
    // A broker that refused us has forgotten our table.
    if (listsUs && candidate.table?.peers.some(isSelf) === false) candidate.told = undefined;
    candidate.table = table;
    // What a new neighbour sends next should find it among our neighbours.
    if (listsUs && !this.ring.includes(from)) this.settle();
    else this.settleSoon();
  }

  receiveCheck(from: Peer, { digest }: CheckMessage): void {
    const candidate = this.consider(from);
    if (!candidate || candidate.told === digest) return;
    candidate.told = undefined;
    this.settleSoon();
  }

  linkChanged(peer: Peer): void {
    if (samePoint(peer.position, this.context.self.position)) {
      this.twinSeenAt = this.context.clock.now();
      this.moveTo(separatedPoint(this.context.self));
    }
    if (this.unreachable.delete(processKey(peer))) this.consider(peer);
    if (this.candidates.has(peer.id)) this.settleSoon();
  }

  /** Gives up on a candidate whose link has ended or cannot be made. */
  markUnreachable(peer: Peer, table = this.candidates.get(peer.id)?.table): void {
    const { clock, timers } = this.context;
    const candidate = this.candidates.get(peer.id);
    if (!candidate || !sameProcess(candidate.peer, peer)) return;
    this.candidates.delete(peer.id);
    this.unreachable.set(processKey(peer), { until: clock.now() + timers.tombstoneMs });
    const [oldest] = this.unreachable.keys();
    if (this.unreachable.size > MAX_UNREACHABLE) this.unreachable.delete(oldest);
    if (table) {
      const lost = { peers: [...table.peers, ...table.beyond], until: clock.now() + timers.deadMs };
      this.lostTables = [...this.lostTables.slice(1 - MAX_LOST_TABLES), lost];
    }
    this.settleSoon();
  }

  /** Gives up on a candidate whose dial has had no answer, and no refusal either. */
  markSilent(peer: Peer): void {
    const isSame = (other: Peer): boolean => sameProcess(other, peer);
    const candidate = this.candidates.get(peer.id);
    if (!candidate || !isSame(candidate.peer)) return;
    this.markUnreachable(peer);
    if (this.lostTables.some(({ peers }) => peers.some(isSame))) this.events.cutOff(peer);
  }

  /** Expires what is old, and looks past candidates that are slow to answer. Their dials go on. */
  tick(now: number): void {
    for (const [key, { until }] of this.unreachable) {
      if (until > now) continue;
      this.unreachable.delete(key);
      this.settleSoon();
    }
    if (this.lostTables.length > 0) this.lostTables = this.lostTables.filter(({ until }) => until > now);
    for (const { peer, dialledAt } of this.candidates.values()) {
      if (dialledAt !== undefined && now - dialledAt >= this.context.timers.heartbeatMs)
        this.markSilent(peer);
    }
  }

  /** Trusts nothing derived: recomputes it, and has each neighbour confirm its table. */
  check(now: number): void {
    const { self, timers } = this.context;
    if (!samePoint(self.point, self.position)) {
      const isTwin = (peer: Peer): boolean => peer.id !== self.id && samePoint(peer.position, self.position);
      const near = [...this.candidates.values()].flatMap(({ peer, table }) => [
        peer,
        ...(table?.peers ?? []),
      ]);
      if (near.some(isTwin)) this.twinSeenAt = now;
      else if (now - this.twinSeenAt > timers.deadMs) this.moveTo(self.position);
    }
    this.settle();
    for (const peer of this.ring) {
      const table = this.candidates.get(peer.id)?.table;
      const time = this.links.clocksOf(peer.id)?.stamp();
      const message: CheckMessage = { t: 'o.check', digest: table ? digestOf(table) : -1, time };
      this.links.send(peer, message);
    }
  }

  /** Our own freeze ended the links, so it says nothing against the brokers at their other ends. */
  startOver(): void {
    this.unreachable.clear();
    this.settle();
  }

  /** Hands the neighbours to each other. */
  leave(): void {
    const { point } = this.context.self;
    const whole = this.ownTable();
    for (const peer of this.links.linkedPeers()) {
      this.links.send(peer, tableMessage('o.leave', tableFor(point, whole, peer.point)));
    }
  }

  stop(): void {
    this.stopped = true;
    this.ring = [];
    this.candidates.clear();
  }

  settle(): void {
    if (this.stopped) return;
    this.scheduled = false;
    const { self, clock } = this.context;
    // A neighbour goes only when its link ends or another displaces it, whatever has become of its record.
    for (const peer of this.ring)
      if (!this.candidates.has(peer.id) && this.links.linked(peer.id) === peer)
        this.candidates.set(peer.id, { peer });
    const known = this.everyoneHeardOf();
    const wanted = delaunayNeighbors(self.point, known);
    // Geometry cannot place a broker on our own point. Meeting it moves us both apart.
    const twin = known.find(({ point }) => samePoint(point, self.point));
    if (twin) wanted.push(twin);
    for (const peer of wanted) {
      const candidate = this.candidates.get(peer.id) ?? { peer };
      candidate.peer = peer;
      this.candidates.set(peer.id, candidate);
      if (this.links.linked(peer.id)) continue;
      candidate.dialledAt ??= clock.now();
      this.links.open(peer);
    }

    const isLinked = ({ id }: Peer): boolean => this.links.linked(id) !== undefined;
    const complete = !twin && wanted.every(isLinked);
    // Until a better neighbour's link is up, the one that it displaces stays in service.
    const inService = (): Peer[] => [...this.candidates.values()].map(({ peer }) => peer).filter(isLinked);
    this.ring = complete ? wanted : delaunayNeighbors(self.point, inService());
    this.settled = complete && wanted.every(({ id }) => this.candidates.get(id)?.table);

    this.tellCandidates();
    for (const [id, { peer }] of this.candidates) {
      if (wanted.includes(peer) || this.ring.includes(peer)) continue;
      this.candidates.delete(id);
      this.passOn(peer, wanted);
    }
    this.events.stepEnded();
  }

  /** The candidates and the brokers in their tables, each in its most trustworthy description. */
  private everyoneHeardOf(): Peer[] {
    const known = new Map<string, Peer>();
    const add = (heard: Peer): void => {
      if (known.has(heard.id) || heard.id === this.context.self.id) return;
      const peer = this.links.linked(heard.id) ?? heard;
      if (!this.isUnreachable(peer)) known.set(peer.id, peer);
    };
    for (const candidate of this.candidates.values()) {
      const linked = this.links.linked(candidate.peer.id);
      if (linked) {
        candidate.peer = linked;
        candidate.dialledAt = undefined;
      }
      add(candidate.peer);
    }
    for (const { table } of this.candidates.values()) table?.peers.forEach(add);
    for (const { peers } of this.lostTables) peers.forEach(add);
    return [...known.values()];
  }

  private isUnreachable(peer: Peer): boolean {
    return this.unreachable.size > 0 && this.unreachable.has(processKey(peer)) && !this.links.linked(peer.id);
  }

  private ownTable(): NeighborTable {
    return tableOf(this.context.self, this.ring, ({ id }) => this.candidates.get(id)?.table);
  }

  /** Sends our table to those that lack it. To a non-neighbour it shows who stands in between. */
  private tellCandidates(): void {
    const whole = this.ownTable();
    const wholeDigest = digestOf(whole);
    for (const candidate of this.candidates.values()) {
      if (!this.links.linked(candidate.peer.id)) continue;
      const table = tableFor(this.context.self.point, whole, candidate.peer.point);
      const digest = table === whole ? wholeDigest : digestOf(table);
      if (candidate.told !== digest) this.links.send(candidate.peer, tableMessage('o.table', table));
      candidate.told = digest;
    }
  }

  /** A broker that is not our neighbour is nearer to one that is (Lee and Lam, theorem 1). */
  private passOn(peer: Peer, wanted: readonly Peer[]): void {
    const hop = nearest(peer.point, wanted);
    if (!hop || this.candidates.get(hop.id)?.table?.peers.some((listed) => sameProcess(listed, peer))) return;
    this.links.send(hop, introduction(peer));
  }

  private moveTo(point: Peer['point']): void {
    if (samePoint(point, this.context.self.point)) return;
    this.context.self = { ...this.context.self, point };
    this.links.announceMove();
    this.settleSoon();
  }

  private settleSoon(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.context.clock.soon(() => {
      if (this.scheduled) this.settle();
    });
  }
}
