import { hashText } from '../core/hash.js';
import type { MeshContext } from '../overlay/context.js';
import { NeighborSync } from '../overlay/neighbor-sync.js';
import type { Peer } from '../overlay/peer.js';
import {
  EVERY_STREAM,
  endOf,
  fromGossip,
  type SourceGossip,
  type SourceInfo,
  toGossip,
} from './source-info.js';

/** Past this, the sources that stopped first are forgotten early, and new ones are refused. */
export const MAX_SOURCES = 50_000;
const DIGEST_PERIOD = 5000;
/** Gossip gains a transit time at each hop, so a smaller difference means nothing. */
export const GOSSIP_SLACK = 1000;

interface Listing {
  records: SourceGossip[];
  /** How far back the listing is complete, in milliseconds. */
  depth: number;
}

/**
 * Every source in the mesh, and those that stopped lately. Gossip floods; new neighbours exchange
 * listings; digests catch what both missed. Stopped sources are kept so that a broker that never
 * heard of one can still tell its subscribers what they lost.
 */
export class SourceDirectory {
  private readonly sources = new Map<string, SourceInfo>();
  private readonly byStream = new Map<string, Set<SourceInfo>>();
  private readonly sync: NeighborSync;
  private completeSince: number;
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
      const records = [...this.sources.values()].map((info) => toGossip(info, now));
      reply({ records, depth: now - this.knownSince });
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

  of(stream: string): SourceInfo[] {
    return [...(this.byStream.get(stream) ?? []), ...(this.byStream.get(EVERY_STREAM) ?? [])];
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

  /** First-hand evidence of life, with the origin's clock reading or a lower bound of it. */
  heard(info: SourceInfo, originClock: number): void {
    const wasLive = this.isLive(info);
    info.heardAt = this.context.clock.now();
    info.skew = info.heardAt - originClock;
    if (!wasLive && this.isLive(info)) this.announce(info);
  }

  tick(): void {
    const { clock, mesh, timers } = this.context;
    const now = clock.now();
    this.sync.tick();
    if (now < this.nextDigest || this.sources.size === 0) return;
    this.nextDigest = now + DIGEST_PERIOD;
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

  private announce(info: SourceInfo): void {
    this.changed(info);
    this.flood([info]);
  }

  private flood(records: readonly SourceInfo[], except?: Peer): void {
    const { clock, mesh } = this.context;
    const message = { t: 'news', records: records.map((info) => toGossip(info, clock.now())) };
    for (const neighbor of mesh.neighbors) if (neighbor.id !== except?.id) mesh.send(neighbor, message);
  }

  private pull(peer: Peer, done: (ok: boolean) => void): void {
    const { mesh, timers, clock } = this.context;
    mesh.call<Listing>(peer, { t: 'listing' }, timers.query, (outcome) => {
      if ('answer' in outcome) {
        this.mergeAll(outcome.answer.records, peer);
        const since = clock.now() - outcome.answer.depth;
        if (since < this.completeSince) this.completeSince = since;
      }
      done('answer' in outcome);
    });
  }

  private mergeAll(gossip: readonly SourceGossip[], from: Peer): void {
    const now = this.context.clock.now();
    const fresh = gossip.flatMap((item) => this.merge(fromGossip(item, now)) ?? []);
    for (const info of fresh) this.changed(info);
    if (fresh.length > 0) this.flood(fresh, from);
  }

  /** Returns the source if it changed in a way that others should hear of. */
  private merge(told: SourceInfo): SourceInfo | undefined {
    const { clock, timers } = this.context;
    const known = this.sources.get(told.id);
    if (known === undefined) {
      const forgotten = endOf(told, timers.replayWindow) < clock.now() - timers.sourceMemory;
      if (forgotten || this.sources.size >= MAX_SOURCES) return undefined;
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
      digest ^= hashText(info.id, info.revision * 2 + Number(this.isLive(info)));
    }
    return digest;
  }
}
