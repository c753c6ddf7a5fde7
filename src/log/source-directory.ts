import { randomId } from '../core/clock.js';
import { hashText } from '../core/hash.js';
import type { MeshContext } from '../overlay/context.js';
import { nextHop } from '../overlay/greedy.js';
import { NeighborSync } from '../overlay/neighbor-sync.js';
import type { Peer } from '../overlay/peer.js';
import {
  EVERY_STREAM,
  endOf,
  fromGossip,
  type SourceGossip,
  type SourceInfo,
  stateOf,
  toGossip,
} from './source-info.js';

/** Past this, the sources that stopped first are forgotten early, and new ones are refused. */
export const MAX_SOURCES = 50_000;
const DIGEST_PERIOD = 5000;
/** Gossip gains a transit time at each hop, so a smaller difference means nothing. */
const GOSSIP_SLACK = 1000;
/** As shares of `sourceMemory`: how often a new era begins, and for how long one is honoured. */
const ERA_PERIOD = 0.1;
const ERA_LIFE = 0.8;
const ERA_PREFIX = 'era-';

const isEra = ({ id }: { id: string }): boolean => id.startsWith(ERA_PREFIX);

function firstEra(records: readonly { id: string }[]): string | undefined {
  return records
    .filter(isEra)
    .map(({ id }) => id)
    .sort()[0];
}

interface Listing {
  records: SourceGossip[];
  /** How far back the listing is complete, in milliseconds. */
  depth: number;
  /** Its broker has been in a mesh with others before. */
  established?: boolean;
}

/**
 * Every source in the mesh, and those that stopped lately. Gossip floods; new neighbours exchange
 * listings; digests catch what both missed. Stopped sources are kept so that a broker that never
 * heard of one can still tell its subscribers what they lost.
 *
 * Two kinds of entry are not real sources. A loss is a crashed source of every stream, so every reader reports a
 * gap for it. An era is a random id that spreads and is forgotten as a stopped source is, so a directory that
 * has an era has every source that has run since. That proves, with no clock, what a directory remembers.
 */
export class SourceDirectory {
  private readonly sources = new Map<string, SourceInfo>();
  private readonly byStream = new Map<string, Set<SourceInfo>>();
  private readonly sync: NeighborSync;
  private completeSince: number;
  private established = false;
  private metOlder = false;
  private nextDigest = 0;

  constructor(
    private readonly context: MeshContext,
    private readonly isLocal: (id: string) => boolean,
    private readonly changed: (info: SourceInfo) => void,
  ) {
    const { mesh, clock } = context;
    this.completeSince = clock.now();
    this.sync = new NeighborSync(context, (peer, done) => this.pull(peer, done));
    mesh.serve<unknown, Listing>('listing', (_request, _from, reply) => {
      const now = clock.now();
      const records = [...this.sources.values()].map((info) => toGossip(info, clock));
      reply({ records, depth: now - this.knownSince, established: this.established });
    });
    mesh.handle<{ records: SourceGossip[] }>('news', ({ records }, from) => this.mergeAll(records, from));
    mesh.handle<{ digest: number }>('sources', ({ digest }, from) => {
      if (digest !== this.digest()) this.pull(from, () => {});
    });
  }

  /** Every neighbour's listing has been read. */
  get synced(): boolean {
    return this.sync.complete;
  }

  /** No source that has run since then is missing from the directory, as far as the mesh is whole. */
  get knownSince(): number {
    return Math.max(this.completeSince, this.context.clock.now() - this.context.timers.sourceMemory);
  }

  /** No broker that it has met remembers a time before this one started. */
  get eldest(): boolean {
    return !this.metOlder && this.synced;
  }

  get streams(): Iterable<string> {
    return this.byStream.keys();
  }

  get size(): number {
    return this.sources.size;
  }

  get(id: string): SourceInfo | undefined {
    return this.sources.get(id);
  }

  /** A source that a client has named. It may not read one of another stream. */
  find(id: string, stream: string): SourceInfo | undefined {
    const info = this.sources.get(id);
    return info?.stream === stream || info?.stream === EVERY_STREAM ? info : undefined;
  }

  /** The stream's sources, and the losses. */
  of(stream: string): SourceInfo[] {
    const common = [...(this.byStream.get(EVERY_STREAM) ?? [])].filter((info) => !isEra(info));
    return [...(this.byStream.get(stream) ?? []), ...common];
  }

  /** One broker does what a mesh needs done once: the one nearest to the middle of the plane. */
  get leads(): boolean {
    const { self, neighbors } = this.context.mesh;
    return nextHop(self, neighbors, [0, 0]) === undefined;
  }

  /** The newest era. The leader renews it, and any other broker if the leader is late. */
  currentEra(): string {
    const { clock, timers, random } = this.context;
    const period = timers.sourceMemory * ERA_PERIOD * (this.leads ? 1 : 2);
    let newest: SourceInfo | undefined;
    for (const info of this.byStream.get(EVERY_STREAM) ?? [])
      if (isEra(info) && info.heardAt > (newest?.heardAt ?? clock.now() - period)) newest = info;
    return (newest ?? this.addStopped(ERA_PREFIX + randomId(random), 0)).id;
  }

  /** Whether every source that has run since the era began is still here. */
  remembers(era: string): boolean {
    const { clock, timers } = this.context;
    const info = this.sources.get(era);
    return info !== undefined && isEra(info) && info.heardAt > clock.now() - timers.sourceMemory * ERA_LIFE;
  }

  /** Whether a source ended before every era that is still honoured, with a period to spare. Other brokers may have forgotten it. */
  predatesEras(info: SourceInfo): boolean {
    const { clock, timers } = this.context;
    return endOf(info, timers.replayWindow) < clock.now() - timers.sourceMemory * (ERA_LIFE + ERA_PERIOD);
  }

  /** Gives every subscription in the mesh a gap, once for each id. */
  addLoss(id: string): void {
    if (!this.sources.has(id)) this.addStopped(id, undefined);
  }

  isLive(info: SourceInfo): boolean {
    const { clock, timers } = this.context;
    return info.stoppedAt === undefined && clock.now() < endOf(info, timers.replayWindow);
  }

  /** Adds a source without telling anyone: its tree announces it. */
  add(info: SourceInfo): void {
    this.sources.set(info.id, info);
    const records = this.byStream.get(info.stream) ?? new Set();
    this.byStream.set(info.stream, records.add(info));
  }

  /** The source has ended at `last`, or, without it, has been found dead. */
  stop(info: SourceInfo, last?: number): void {
    if (info.stoppedAt !== undefined) return;
    info.stoppedAt = this.context.clock.now();
    info.last = last;
    if (last !== undefined) info.revision++;
    this.announce(info);
  }

  /** For the origin: overrules everything said of the source so far. */
  reassert(info: SourceInfo, above = info.revision): void {
    info.revision = Math.max(info.revision, above) + 1;
    info.origin = this.context.mesh.self;
    this.announce(info);
  }

  /** First-hand evidence of life. */
  heard(info: SourceInfo): void {
    const wasLive = this.isLive(info);
    info.heardAt = this.context.clock.now();
    if (!wasLive && this.isLive(info)) this.announce(info);
  }

  tick(): void {
    const { clock, mesh, timers } = this.context;
    const now = clock.now();
    this.sync.tick();
    if (mesh.joined && this.synced && this.leads) this.currentEra();
    if (now < this.nextDigest || this.sources.size === 0) return;
    this.nextDigest = now + Math.min(DIGEST_PERIOD, (timers.sourceMemory * ERA_PERIOD) / 2);
    const end = (info: SourceInfo): number => endOf(info, timers.replayWindow);
    const ended = [...this.sources.values()]
      .filter((info) => end(info) < now)
      .sort((a, b) => end(a) - end(b));
    for (const info of ended) {
      if (end(info) > now - timers.sourceMemory && this.sources.size < MAX_SOURCES * 0.9) break;
      this.completeSince = Math.max(this.completeSince, end(info));
      this.sources.delete(info.id);
      const records = this.byStream.get(info.stream);
      records?.delete(info);
      if (records?.size === 0) this.byStream.delete(info.stream);
    }
    const message = { t: 'sources', digest: this.digest() };
    for (const neighbor of mesh.neighbors) mesh.send(neighbor, message);
  }

  private addStopped(id: string, last: number | undefined): SourceInfo {
    const { clock, mesh } = this.context;
    const [now, origin] = [clock.now(), mesh.self];
    const info = {
      id,
      stream: EVERY_STREAM,
      origin,
      revision: 0,
      heardAt: now,
      stoppedAt: now,
      last,
      journal: undefined,
    };
    this.add(info);
    this.announce(info);
    return info;
  }

  private announce(info: SourceInfo): void {
    if (!isEra(info)) this.changed(info);
    this.flood([info]);
  }

  private flood(records: readonly SourceInfo[], except?: Peer): void {
    const { clock, mesh } = this.context;
    const message = { t: 'news', records: records.map((info) => toGossip(info, clock)) };
    for (const neighbor of mesh.neighbors) if (neighbor.id !== except?.id) mesh.send(neighbor, message);
  }

  private pull(peer: Peer, done: (ok: boolean) => void): void {
    const { mesh, timers, clock } = this.context;
    mesh.call<Listing>(peer, { t: 'listing' }, timers.query, (outcome) => {
      if ('answer' in outcome) {
        const apart = this.wasLongApart(outcome.answer);
        // Both sides give the loss the same name, which no other merge has.
        const eras = apart ? [[...this.sources.values()], outcome.answer.records].map(firstEra).sort() : [];
        this.established = true;
        this.mergeAll(outcome.answer.records, peer);
        if (apart) this.addLoss(`apart-${hashText(eras.join()).toString(36)}`);
        const since = clock.now() - outcome.answer.depth;
        this.metOlder ||= since < this.completeSince;
        if (since < this.completeSince) this.completeSince = since;
      }
      done('answer' in outcome);
    });
  }

  /** Two sides with no era in common may each have forgotten sources that the other never heard of. */
  private wasLongApart({ records, depth, established }: Listing): boolean {
    const { clock, timers } = this.context;
    const theirs = records.filter(isEra);
    if (theirs.length === 0 || theirs.some(({ id }) => this.remembers(id))) return false;
    // The newest common era may have been two periods old when they parted.
    const long = timers.sourceMemory * (ERA_LIFE - 2 * ERA_PERIOD);
    const [weAreOld, theyAreOld] = [clock.now() - this.knownSince > long, depth > long];
    // A young broker that has always been alone was never apart. One that was suspended only seems young.
    return (weAreOld || theyAreOld) && (weAreOld || this.established) && (theyAreOld || established === true);
  }

  private mergeAll(gossip: readonly SourceGossip[], from: Peer): void {
    const now = this.context.clock.now();
    const fresh = gossip.flatMap((item) => this.merge(fromGossip(item, now)) ?? []);
    for (const info of fresh) if (!isEra(info)) this.changed(info);
    if (fresh.length > 0) this.flood(fresh, from);
  }

  /**
   * A higher revision wins, and within one revision a stop wins. Returns the source if it changed in a way that
   * others should hear of.
   */
  private merge(told: SourceInfo): SourceInfo | undefined {
    const { clock, timers, mesh } = this.context;
    const known = this.sources.get(told.id);
    if (known === undefined) {
      const forgotten = endOf(told, timers.replayWindow) < clock.now() - timers.sourceMemory;
      if (forgotten || this.sources.size >= 2 * MAX_SOURCES) return undefined;
      this.add(told);
      return told;
    }
    if (told.revision < known.revision) return undefined;
    const crashed = told.stoppedAt !== undefined && known.stoppedAt === undefined;
    if (this.isLocal(told.id)) {
      if (crashed) this.reassert(known, told.revision);
      return undefined;
    }
    const wasLive = this.isLive(known);
    // A refused connection can be a firewall's doing: the report is void if the source was heard since.
    const disproved = known.heardAt > (told.stoppedAt ?? 0) + GOSSIP_SLACK;
    if (told.heardAt > known.heardAt + GOSSIP_SLACK) known.heardAt = told.heardAt;
    if (told.revision === known.revision && (!crashed || disproved)) {
      // Only the origin can overrule the report where it has been believed.
      if (crashed && wasLive) mesh.send(known.origin, { t: 'news', records: [toGossip(told, clock)] });
      return !wasLive && this.isLive(known) ? known : undefined;
    }
    known.revision = told.revision;
    known.origin = told.origin;
    known.stoppedAt = told.stoppedAt;
    known.last = told.last;
    return known;
  }

  /** Leaves out old sources, which neighbours forget at slightly different times. */
  private digest(): number {
    const { clock, timers } = this.context;
    const horizon = clock.now() - timers.sourceMemory / 2;
    let digest = 0;
    for (const info of this.sources.values()) {
      if (endOf(info, timers.replayWindow) < horizon) continue;
      digest ^= hashText(info.id, stateOf(info) * 2 + Number(this.isLive(info)));
    }
    return digest;
  }
}
