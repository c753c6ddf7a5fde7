import { coalesced } from '../core/clock.js';
import { malformed, type PackedPeer, packPeer, unpackPeer } from '../overlay/codec.js';
import type { MeshContext } from '../overlay/context.js';
import { type Peer, processKey } from '../overlay/peer.js';

/** Records of further brokers are ignored. */
const MAX_RECORDS = 50_000;
/** How long the record of a broker that no link leads to is kept. */
const UNREACHED_MS = 60_000;
/** A displaced neighbour stays listed for this long, until the links that replace it are known everywhere. */
const DISPLACED_MS = 2000;
/** A search of the links takes time in proportion to the mesh, so searches are spaced by this much for each record. */
const PAUSE_PER_RECORD_MS = 0.5;
const STAGES = ['joining', 'serving', 'leaving'] as const;

/** What one process says of itself. Brokers are named by `processKey`. */
export interface BrokerRecord {
  readonly peer: Peer;
  /** The higher wins. */
  readonly revision: number;
  readonly zone: string;
  readonly stage: (typeof STAGES)[number];
  /** It has lost a neighbour, and may yet find another way to those beyond. */
  readonly repairing: boolean;
  readonly neighbors: readonly string[];
  /** Linked brokers that have it as a neighbour, or that were its own a moment ago. */
  readonly others: readonly string[];
}

interface RecordsMessage {
  t: 'records';
  records: (Omit<BrokerRecord, 'peer'> & { peer: PackedPeer })[];
}

/** A broker that links lead to. */
export interface Reached {
  readonly record: BrokerRecord;
  /** The first hop of a shortest path. Absent for this broker itself. */
  readonly via: Peer | undefined;
}

/**
 * Link-state gossip: each broker floods a record of its links, so all know which brokers are connected to them.
 * A broker that has died or is cut off drops out when its last neighbour has lost it, and nobody has to say so.
 */
export class LinkState {
  /** By `processKey`. A new map after each change. */
  reached: ReadonlyMap<string, Reached> = new Map();
  /** Every link leads to a broker whose record has come. */
  complete = false;
  private leaving = false;
  private readonly records = new Map<string, { record: BrokerRecord; reachedAt: number }>();
  /** The brokers in this one's record: until when, and which revisions each is known to have. */
  private readonly listed = new Map<string, { peer: Peer; until: number; has: Map<string, number> }>();
  private own: BrokerRecord | undefined;
  private updateScheduled = false;
  /** When the next displaced neighbour leaves `listed`. */
  private due = Number.POSITIVE_INFINITY;
  private readonly updateSoon: () => void;

  constructor(
    private readonly context: MeshContext,
    private readonly zone: string,
    private readonly changed: () => void,
  ) {
    const { mesh, clock } = context;
    this.updateSoon = coalesced(clock, () => this.update());
    mesh.onChange(this.updateSoon);
    mesh.onLinkDown((id) => {
      for (const [key, { peer }] of this.listed) if (peer.id === id) this.listed.delete(key);
      this.updateSoon();
    });
    mesh.handle<RecordsMessage>('records', ({ records }, from) => {
      const taken = records
        .map((record) => ({ ...record, peer: unpackPeer(record.peer) }))
        .filter((record) => this.merge(record, from));
      this.flood(taken.map((record) => [processKey(record.peer), record]));
      // The sender's link may be new, even if its records are not.
      if (taken.length > 0 || !this.listed.has(processKey(from))) this.updateLater();
    });
    this.updateSoon();
  }

  leave(): void {
    this.leaving = true;
    this.update();
  }

  tick(): void {
    if (this.context.clock.now() >= this.due) this.update();
  }

  /** Returns whether the record was taken, as the first or latest of its broker. */
  private merge(record: BrokerRecord, from: Peer): boolean {
    const { revision, zone, stage, neighbors, others } = record;
    const valid =
      Number.isSafeInteger(revision) &&
      STAGES.includes(stage) &&
      [zone, ...neighbors, ...others].every((text) => typeof text === 'string');
    if (!valid) throw malformed("a broker's record lacks a valid revision, zone, stage or list of links");
    const key = processKey(record.peer);
    const known = this.records.get(key);
    const has = this.listed.get(processKey(from))?.has;
    if (has !== undefined && revision > (has.get(key) ?? 0)) has.set(key, revision);
    const isNewer = known === undefined ? this.records.size < MAX_RECORDS : revision > known.record.revision;
    if (isNewer) this.records.set(key, { record, reachedAt: this.context.clock.now() });
    // The sender now counts on this broker to have it, so it must outlast the wait for the records that lead to it.
    else if (known !== undefined) known.reachedAt = this.context.clock.now();
    return isNewer;
  }

  private updateLater(): void {
    if (this.updateScheduled) return;
    this.updateScheduled = true;
    this.context.clock.after(this.records.size * PAUSE_PER_RECORD_MS, () => {
      this.updateScheduled = false;
      this.update();
    });
  }

  private update(): void {
    const now = this.context.clock.now();
    this.due = Number.POSITIVE_INFINITY;
    this.search(this.describeSelf(now));
    for (const [key, held] of this.records) {
      if (this.reached.has(key)) held.reachedAt = now;
      else if (now - held.reachedAt > UNREACHED_MS) this.records.delete(key);
    }
    // The other end forgets in time what is not reached.
    for (const { has } of this.listed.values())
      for (const key of has.keys()) if (!this.reached.has(key)) has.delete(key);
    this.flood(Array.from(this.reached, ([key, { record }]) => [key, record]));
    this.changed();
  }

  private describeSelf(now: number): BrokerRecord {
    const { mesh } = this.context;
    const { listed, zone } = this;
    const ownKey = processKey(mesh.self);
    const neighbors = mesh.neighbors.filter((peer) => mesh.isLinked(peer));
    const claimants = [...this.records.values()]
      .filter(({ record }) => record.neighbors.includes(ownKey) && mesh.isLinked(record.peer))
      .map(({ record }) => record.peer);
    const wanted = new Map([...claimants, ...neighbors].map((peer) => [processKey(peer), peer]));
    for (const [key, peer] of wanted)
      listed.set(key, { peer, until: Number.POSITIVE_INFINITY, has: listed.get(key)?.has ?? new Map() });
    for (const [key, entry] of listed) {
      if (!wanted.has(key)) entry.until = Math.min(entry.until, now + DISPLACED_MS);
      if (entry.until <= now) listed.delete(key);
      else this.due = Math.min(this.due, entry.until);
    }
    const names = neighbors.map(processKey).sort();
    const record: BrokerRecord = {
      peer: mesh.self,
      revision: this.own?.revision ?? 0,
      zone,
      // A first broker that is about to be taken back would pass for the whole mesh.
      stage: !mesh.joined || mesh.mayBeRejoined ? 'joining' : this.leaving ? 'leaving' : 'serving',
      repairing: mesh.repairing,
      neighbors: names,
      others: [...listed.keys()].filter((key) => !names.includes(key)).sort(),
    };
    if (JSON.stringify(record) !== JSON.stringify(this.own))
      this.own = { ...record, revision: record.revision + 1 };
    return this.own as BrokerRecord;
  }

  /** Breadth first, along the links that the nearer end lists. */
  private search(own: BrokerRecord): void {
    const reached = new Map<string, Reached>([[processKey(own.peer), { record: own, via: undefined }]]);
    this.complete = true;
    for (const { record, via } of reached.values()) {
      for (const key of [...record.neighbors, ...record.others]) {
        if (reached.has(key)) continue;
        const next = this.records.get(key)?.record;
        if (next === undefined) this.complete = false;
        else reached.set(key, { record: next, via: via ?? next.peer });
      }
    }
    this.reached = reached;
  }

  /** Sends each listed broker those of the records that it may lack. */
  private flood(records: readonly [key: string, record: BrokerRecord][]): void {
    for (const [receiver, { peer, has }] of this.listed) {
      const message: RecordsMessage = { t: 'records', records: [] };
      for (const [key, record] of records) {
        if (record.revision <= (has.get(key) ?? 0) || key === receiver) continue;
        has.set(key, record.revision);
        message.records.push({ ...record, peer: packPeer(record.peer) });
      }
      if (message.records.length > 0) this.context.mesh.send(peer, message);
    }
  }
}
