import { hashText } from '../core/hash.js';
import { NeighborSync } from '../overlay/neighbor-sync.js';
import type { Peer } from '../overlay/peer.js';
import type { Context } from './context.js';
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
/** Hearsay gains a transit time at each hop, so a smaller difference means nothing. */
export const GOSSIP_SLACK = 1000;

interface Listing {
  records: SourceGossip[];
  /** How far back the listing is complete, in milliseconds. */
  depth: number;
}

/**
 * Every source in the mesh, and those that stopped lately. News floods; new neighbours exchange
 * listings; digests catch what both missed. Stopped sources are kept so that a broker that never
 * heard of one can still tell its subscribers what they lost.
 */
export class SourceDirectory {
  private readonly records = new Map<string, SourceInfo>();
  private readonly byStream = new Map<string, Set<SourceInfo>>();
  private readonly sync: NeighborSync;
  private completeSince: number;
  private nextDigest = 0;

  constructor(
    private readonly context: Context,
    private readonly isLocal: (id: string) => boolean,
    private readonly changed: (record: SourceInfo) => void,
  ) {
    const { mesh, clock } = context;
    this.completeSince = clock.now();
    this.sync = new NeighborSync(context, (peer, done) => this.pull(peer, done));
    mesh.serve<unknown, Listing>('listing', (_request, _from, reply) => {
      const now = clock.now();
      const records = [...this.records.values()].map((record) => toGossip(record, now));
      reply({ records, depth: now - this.knownSince });
    });
    mesh.handle<{ records: SourceGossip[] }>('news', ({ records }, from) => this.absorb(records, from));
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
    return this.records.size;
  }

  get(id: string): SourceInfo | undefined {
    return this.records.get(id);
  }

  /** A source that a client has named. One of another stream is none of its business. */
  find(id: string, stream: string): SourceInfo | undefined {
    const record = this.records.get(id);
    return record?.stream === stream || record?.stream === EVERY_STREAM ? record : undefined;
  }

  of(stream: string): SourceInfo[] {
    return [...(this.byStream.get(stream) ?? []), ...(this.byStream.get(EVERY_STREAM) ?? [])];
  }

  isLive(record: SourceInfo): boolean {
    const { clock, timers } = this.context;
    return record.stoppedAt === undefined && clock.now() < endOf(record, timers.replayWindow);
  }

  /** Adds a record without telling anyone: its tree announces it. */
  add(record: SourceInfo): void {
    this.records.set(record.id, record);
    const records = this.byStream.get(record.stream) ?? new Set();
    this.byStream.set(record.stream, records.add(record));
  }

  /** The source has ended at `last`, or, without it, has been found dead. */
  stop(record: SourceInfo, last?: number): void {
    if (record.stoppedAt !== undefined) return;
    record.stoppedAt = this.context.clock.now();
    record.last = last;
    if (last !== undefined) record.revision++;
    this.publish(record);
  }

  /** For the origin: overrules everything said of the source so far. */
  restate(record: SourceInfo, above = record.revision): void {
    record.revision = Math.max(record.revision, above) + 1;
    record.origin = this.context.mesh.self;
    this.publish(record);
  }

  /** First-hand evidence of life, with the origin's clock reading or a lower bound of it. */
  heard(record: SourceInfo, originClock: number): void {
    const wasLive = this.isLive(record);
    record.heardAt = this.context.clock.now();
    record.skew = record.heardAt - originClock;
    if (!wasLive && this.isLive(record)) this.publish(record);
  }

  repair(): void {
    const { clock, mesh, timers } = this.context;
    const now = clock.now();
    this.sync.repair();
    if (now < this.nextDigest || this.records.size === 0) return;
    this.nextDigest = now + DIGEST_PERIOD;
    const end = (record: SourceInfo): number => endOf(record, timers.replayWindow);
    const ended = [...this.records.values()]
      .filter((record) => end(record) < now)
      .sort((a, b) => end(a) - end(b));
    for (const record of ended) {
      if (end(record) > now - timers.sourceMemory && this.records.size < MAX_SOURCES * 0.9) break;
      this.completeSince = Math.max(this.completeSince, end(record));
      this.records.delete(record.id);
      const records = this.byStream.get(record.stream);
      records?.delete(record);
      if (records?.size === 0) this.byStream.delete(record.stream);
    }
    const message = { t: 'sources', digest: this.digest() };
    for (const neighbor of mesh.neighbors) mesh.send(neighbor, message);
  }

  private publish(record: SourceInfo): void {
    this.changed(record);
    this.flood([record]);
  }

  private flood(records: readonly SourceInfo[], except?: Peer): void {
    const { clock, mesh } = this.context;
    const message = { t: 'news', records: records.map((record) => toGossip(record, clock.now())) };
    for (const neighbor of mesh.neighbors) if (neighbor.id !== except?.id) mesh.send(neighbor, message);
  }

  private pull(peer: Peer, done: (ok: boolean) => void): void {
    const { mesh, timers, clock } = this.context;
    mesh.call<Listing>(peer, { t: 'listing' }, timers.query, (outcome) => {
      if ('answer' in outcome) {
        this.absorb(outcome.answer.records, peer);
        const since = clock.now() - outcome.answer.depth;
        if (since < this.completeSince) this.completeSince = since;
      }
      done('answer' in outcome);
    });
  }

  private absorb(news: readonly SourceGossip[], from: Peer): void {
    const now = this.context.clock.now();
    const fresh = news.flatMap((item) => this.merge(fromGossip(item, now)) ?? []);
    for (const record of fresh) this.changed(record);
    if (fresh.length > 0) this.flood(fresh, from);
  }

  /** Returns the record if it changed in a way that others should hear of. */
  private merge(told: SourceInfo): SourceInfo | undefined {
    const { clock, timers } = this.context;
    const known = this.records.get(told.id);
    if (known === undefined) {
      const forgotten = endOf(told, timers.replayWindow) < clock.now() - timers.sourceMemory;
      if (forgotten || this.records.size >= MAX_SOURCES) return undefined;
      this.add(told);
      return told;
    }
    if (told.revision < known.revision) return undefined;
    const crashed = told.stoppedAt !== undefined && known.stoppedAt === undefined;
    if (this.isLocal(told.id)) {
      if (crashed) this.restate(known, told.revision);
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

  /** Leaves out old records, which neighbours forget at slightly different times. */
  private digest(): number {
    const { clock, timers } = this.context;
    const horizon = clock.now() - timers.sourceMemory / 2;
    let digest = 0;
    for (const record of this.records.values()) {
      if (endOf(record, timers.replayWindow) < horizon) continue;
      digest ^= hashText(record.id, record.revision * 2 + Number(this.isLive(record)));
    }
    return digest;
  }
}
