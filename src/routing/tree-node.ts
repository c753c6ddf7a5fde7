import type { Context } from '../log/context.js';
import {
  decodeBatch,
  isSeq,
  pruneBatch,
  type RecordBatch,
  reaches,
  type Segment,
  selectRows,
} from '../log/record-batch.js';
import type { SourceInfo } from '../log/source-info.js';
import { nextHop } from '../overlay/greedy.js';
import { type Peer, SEPARATION } from '../overlay/peer.js';
import type { SummaryDelta } from '../summary/ledger.js';
import { Downlink } from './downlink.js';
import type { LinkLoad } from './link-load.js';
import type {
  BusyMessage,
  NoticeMessage,
  ReportMessage,
  SegmentMessage,
  SummaryStamp,
} from './tree-messages.js';
import { Uplink } from './uplink.js';

/** Brokers with equal positions are moved apart a little, so a path may bulge past a radius by this. */
const RADIUS_SLACK = 8 * SEPARATION;

/** What a tree needs from the broker around it. */
export interface TreeHost {
  readonly load: LinkLoad;
  /** The tree has something to report, or is busy and must be looked at again. */
  markDirty(tree: TreeNode): void;
  /** Hands a batch to local subscribers, and marks in `used` the rows that any of them took. */
  consume(tree: TreeNode, batch: Segment, used: Uint8Array | undefined): void;
  /** Rows that a summary drew in vain. */
  learn(tree: TreeNode, run: RecordBatch, deadRows: readonly number[]): void;
}

/**
 * This broker's node in one source's tree. A tree only makes claims that it can back: each batch
 * names the range and the summary version that it is complete for. It never waits and never stores.
 * Whatever goes wrong shows downstream as a hole in the ranges, which replay fills.
 */
export class TreeNode {
  /** Absent at the source. */
  readonly uplink: Uplink | undefined;
  readonly downlinks = new Map<string, Downlink>();
  /** The highest sequence number seen. */
  position = 0;
  /** When something last came down from the origin. */
  heardAt: number;
  /** Local subscribers may rely on batches from this version on. */
  minVersion = 0;
  received = 0;
  wasted = 0;
  /** Neighbours that were sent the announcement and have not answered, until the deadline. */
  private readonly awaited: Set<string>;
  private readonly formsBy: number;
  private saidBusy = false;

  constructor(
    private readonly context: Context,
    private readonly host: TreeHost,
    readonly record: SourceInfo,
    root: boolean,
    awaited: readonly Peer[],
  ) {
    this.uplink = root ? undefined : new Uplink(record.id, context.limits.summaryBoxes);
    this.heardAt = record.heardAt;
    this.awaited = new Set(awaited.map((peer) => peer.id));
    this.formsBy = context.clock.now() + context.timers.treeFormation;
    this.chooseParent();
  }

  /** The subtree has reported. The first report and the source's first events wait for this. */
  get formed(): boolean {
    if (this.awaited.size > 0 && this.context.clock.now() >= this.formsBy) this.awaited.clear();
    return this.awaited.size === 0;
  }

  /** Nothing has come down the tree for too long. */
  get silent(): boolean {
    return this.uplink !== undefined && this.context.clock.now() - this.heardAt > this.context.timers.silence;
  }

  /** A link that carries this tree's events is busy, here or further down. */
  get busy(): boolean {
    for (const branch of this.downlinks.values()) {
      if (branch.wanted.size === 0) continue;
      if (this.host.load.isBusy(branch.peer.id)) return true;
      if (branch.busyUntil > 0 && branch.busyUntil > this.context.clock.now()) return true;
    }
    return false;
  }

  /** The parent is the greedy next hop toward the origin, which rules out cycles. */
  chooseParent(): void {
    const { uplink } = this;
    if (uplink === undefined) return;
    const { self, neighbors } = this.context.mesh;
    const { origin } = this.record;
    const parent = neighbors.find((peer) => peer.id === origin.id) ?? nextHop(self, neighbors, origin.point);
    if (parent?.id === uplink.parent?.id) return;
    const former = neighbors.find((peer) => peer.id === uplink.parent?.id);
    if (former !== undefined && uplink.attached) this.notify(former, 'detach');
    uplink.parent = parent;
    this.reattach();
  }

  reattach(): void {
    if (this.uplink !== undefined) this.uplink.attached = false;
    this.saidBusy = false;
    this.host.markDirty(this);
  }

  /** The neighbour is no child of this broker, whatever it was. */
  forget(peerId: string): void {
    const branch = this.downlinks.get(peerId);
    if (branch !== undefined) this.absorb({ added: [], removed: branch.wanted.regions() });
    this.downlinks.delete(peerId);
    if (this.awaited.delete(peerId)) this.host.markDirty(this);
  }

  /** Feeds a change in what a child or the local subscribers want into this broker's summary. */
  absorb({ added, removed }: SummaryDelta): void {
    if (this.uplink === undefined) return;
    for (const region of added) this.uplink.summary.add(region);
    for (const region of removed) this.uplink.summary.remove(region);
    this.host.markDirty(this);
  }

  onReport(from: Peer, { kind, change }: ReportMessage, [, version, digest]: SummaryStamp): void {
    if (!isSeq(version)) throw new Error('malformed summary version');
    if (kind === 'attach') {
      this.forget(from.id);
      this.downlinks.set(from.id, new Downlink(this.context, this.record.id, from));
    }
    const branch = this.downlinks.get(from.id);
    // A delta without its base: `resend` has been asked for, or the next check asks for it.
    if (branch === undefined) return;
    this.absorb(branch.wanted.apply(change));
    branch.version = version;
    branch.digest = digest;
    if (!this.verify(branch) || kind === 'shrink') return;
    branch.await(this.uplink?.requiredVersion() ?? 0);
    branch.acknowledge(this.uplink?.ackedVersion ?? 0, this.position);
  }

  onCheck(from: Peer, [, version, digest]: SummaryStamp): void {
    const branch = this.downlinks.get(from.id);
    if (branch?.version !== version || branch.wanted.digest !== digest) this.reject(from);
  }

  onBatch(sender: Peer, message: SegmentMessage): void {
    const { uplink, context } = this;
    const { from, to, holds, clock } = message;
    if (![from, to, holds].every(isSeq) || from > to || !Number.isFinite(clock ?? 0))
      throw new Error('malformed batch');
    const run = message.run && decodeBatch(message.run);
    const count = run?.events.count ?? 0;
    context.counters.received += count;
    this.received += count;
    if (uplink?.parent?.id !== sender.id || holds < uplink.ackedVersion) {
      if (uplink?.parent?.id !== sender.id && run === undefined) this.notify(sender, 'detach');
      this.waste(count);
      return;
    }
    if (clock !== undefined) this.heardAt = context.clock.now();
    if (from > this.position) {
      for (const branch of this.downlinks.values()) branch.skip(this.position, from);
      this.position = from;
    }
    if (holds > uplink.ackedVersion) {
      uplink.ackedVersion = holds;
      for (const branch of this.downlinks.values()) branch.acknowledge(holds, this.position);
    }
    const used = count > 0 ? new Uint8Array(count) : undefined;
    this.carry({ from, to, batch: run }, clock, used);
    if (run === undefined || used === undefined) return;
    this.reportBusy();
    if (!used.includes(0)) return;
    const deadRows: number[] = [];
    for (let row = 0; row < count; row++) if (used[row] === 0) deadRows.push(row);
    this.waste(deadRows.length);
    this.host.learn(this, run, deadRows);
  }

  /** Passes a batch to the children that want any of it, then to local subscribers. */
  carry(batch: Segment, originClock: number | undefined, used?: Uint8Array): void {
    const { to, batch: run } = batch;
    // A new parent may lag behind the old one. What it repeats has been passed on already.
    const fresh = run !== undefined && to > this.position;
    this.position = Math.max(this.position, to);
    for (const branch of this.downlinks.values()) {
      if (!branch.open || !this.verify(branch)) continue;
      if (this.host.load.isFull(branch.peer.id)) branch.drop(this.position);
      else if (fresh) this.forward(branch, run, originClock, used);
      else if (run === undefined && originClock !== undefined) branch.send(this.position, originClock);
    }
    const trusted = this.uplink === undefined || this.uplink.ackedVersion >= this.minVersion;
    this.host.consume(this, trusted ? batch : { from: to, to, batch: undefined }, used);
  }

  /** Tells the parent when the subtree becomes busy or drains. Returns whether it is busy. */
  reportBusy(): boolean {
    const { busy } = this;
    const parent = this.uplink?.parent;
    if (busy !== this.saidBusy && parent !== undefined) {
      this.saidBusy = busy;
      const message: BusyMessage = { t: 'busy', source: this.record.id, busy };
      this.context.mesh.send(parent, message);
      if (busy) this.host.markDirty(this);
    }
    return busy;
  }

  notify(peer: Peer, t: NoticeMessage['t']): void {
    const message: NoticeMessage = { t, source: this.record.id };
    this.context.mesh.send(peer, message);
  }

  private forward(
    branch: Downlink,
    run: RecordBatch,
    originClock: number | undefined,
    used?: Uint8Array,
  ): void {
    const wanted = branch.wanted.size > 0 && reaches(run, this.record.origin, branch.peer, RADIUS_SLACK);
    let part: RecordBatch | undefined = run;
    if (wanted && this.uplink?.summary.digest === branch.digest) {
      // The parent chose these events by the very same summary, so there is no need to look at them.
      used?.fill(1);
    } else {
      const rows = wanted ? selectRows(run, branch.wanted) : [];
      if (used !== undefined) for (const row of rows) used[row] = 1;
      part = pruneBatch(run, rows);
    }
    if (part === undefined) return;
    this.context.counters.forwarded += part.events.count;
    branch.send(this.position, originClock, part);
  }

  /** A copy that is not what the child sent must never prune, so it is checked before each use. */
  private verify(branch: Downlink): boolean {
    if (branch.wanted.digest === branch.digest) return true;
    this.reject(branch.peer);
    return false;
  }

  private reject(child: Peer): void {
    this.forget(child.id);
    this.notify(child, 'resend');
  }

  private waste(count: number): void {
    this.context.counters.wasted += count;
    this.wasted += count;
  }
}
