import {
  decodeBatch,
  isSeq,
  pruneBatch,
  type RecordBatch,
  reaches,
  type Segment,
  selectRows,
} from '../log/record-batch.js';
import type { SourceSink } from '../log/source.js';
import type { SourceInfo } from '../log/source-info.js';
import type { MeshContext } from '../overlay/context.js';
import { type Peer, SEPARATION } from '../overlay/peer.js';
import type { Routes } from '../roster/routes.js';
import type { SummaryDelta } from '../summary/delta-tracker.js';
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
  readonly routes: Pick<Routes, 'toward'>;
  /** The tree has something to report to its parent. */
  markDirty(tree: TreeNode): void;
  /** Hands a segment to local subscribers, and marks in `used` the rows that any of them took. */
  consume(tree: TreeNode, segment: Segment, used: Uint8Array | undefined): void;
  /** Takes note of events that were received and matched nobody. */
  learn(tree: TreeNode, batch: RecordBatch, deadRows: readonly number[]): void;
}

/**
 * This broker's node in one source's tree. Each segment that it passes on names the range and the summary
 * version that it is complete for. It never waits and never stores, so whatever goes wrong shows
 * downstream as a hole in the ranges, which replay fills.
 */
export class TreeNode implements SourceSink {
  /** Absent at the source. */
  readonly uplink: Uplink | undefined;
  readonly downlinks = new Map<string, Downlink>();
  /** The highest sequence number seen. */
  position = 0;
  /** When something last came down from the origin. */
  heardAt: number;
  /** A segment pruned by an older version of the summary may lack events that local subscribers are owed. */
  minVersion = 0;
  received = 0;
  wasted = 0;
  /** The neighbour that announced the source and is not the parent. It waits until this broker has reported. */
  announcer: Peer | undefined;
  /** Neighbours that were sent the announcement and have not answered, until the deadline. */
  private readonly awaited: Set<string>;
  private readonly formsBy: number;
  private saidBusy = false;

  constructor(
    private readonly context: MeshContext,
    private readonly host: TreeHost,
    readonly info: SourceInfo,
    root: boolean,
    awaited: readonly Peer[],
  ) {
    this.uplink = root ? undefined : new Uplink(info.id, context.limits.summaryBoxes);
    this.heardAt = info.heardAt;
    this.awaited = new Set(awaited.map((peer) => peer.id));
    this.formsBy = context.clock.now() + context.timers.treeFormation;
    this.chooseParent();
  }

  /** The subtree has reported. The first report and the source's first events wait for this. */
  get formed(): boolean {
    if (this.awaited.size > 0 && this.context.clock.now() >= this.formsBy) this.awaited.clear();
    return this.awaited.size === 0;
  }

  get hasChild(): boolean {
    return this.downlinks.size > 0;
  }

  get writable(): boolean {
    return this.formed && !this.busy;
  }

  /** Nothing has come down the tree for too long. */
  get silent(): boolean {
    return this.uplink !== undefined && this.context.clock.now() - this.heardAt > this.context.timers.silence;
  }

  /** A link that carries this tree's events is busy, here or further down. */
  get busy(): boolean {
    for (const child of this.downlinks.values()) {
      if (child.wanted.size === 0) continue;
      if (this.host.load.isBusy(child.peer.id)) return true;
      if (child.busyUntil > 0 && child.busyUntil > this.context.clock.now()) return true;
    }
    return false;
  }

  /** The parent is the greedy next hop toward the origin, which rules out cycles. */
  chooseParent(): void {
    const { uplink } = this;
    if (uplink === undefined) return;
    const [former, parent] = [uplink.parent, this.host.routes.toward(this.info.origin)];
    if (parent?.id === former?.id) return;
    if (former !== undefined && uplink.attached && this.context.mesh.isLinked(former))
      this.notify(former, 'detach');
    uplink.parent = parent;
    this.reattach();
  }

  reattach(): void {
    if (this.uplink !== undefined) this.uplink.attached = false;
    this.saidBusy = false;
    this.host.markDirty(this);
  }

  /** The neighbour is no child of this broker, whatever it was. */
  removeChild(peerId: string): void {
    const child = this.downlinks.get(peerId);
    if (child !== undefined) this.applyDelta({ added: [], removed: child.wanted.regions() });
    this.downlinks.delete(peerId);
    if (this.awaited.delete(peerId)) this.host.markDirty(this);
  }

  /** Feeds a delta of what a child or the local subscribers want into this broker's summary. */
  applyDelta({ added, removed }: SummaryDelta): void {
    if (this.uplink === undefined) return;
    for (const region of added) this.uplink.summary.add(region);
    for (const region of removed) this.uplink.summary.remove(region);
    this.host.markDirty(this);
  }

  onReport(from: Peer, { kind, change }: ReportMessage, [, version, digest]: SummaryStamp): void {
    if (!isSeq(version)) throw new Error('malformed summary version');
    if (kind === 'attach') {
      this.removeChild(from.id);
      this.downlinks.set(from.id, new Downlink(this.context.mesh, this.info.id, from));
    }
    const child = this.downlinks.get(from.id);
    // A delta without its base: `resend` has been asked for, or the next check asks for it.
    if (child === undefined) return;
    this.applyDelta(child.wanted.apply(change));
    child.version = version;
    child.digest = digest;
    if (!this.verify(child) || kind === 'shrink') return;
    child.awaitUpstream(this.uplink?.requiredVersion() ?? 0);
    child.acknowledge(this.uplink?.ackedVersion ?? 0, this.position);
  }

  onCheck(from: Peer, [, version, digest]: SummaryStamp): void {
    const child = this.downlinks.get(from.id);
    if (child?.version !== version || child.wanted.digest !== digest) this.reject(from);
  }

  onSegment(sender: Peer, message: SegmentMessage): void {
    const { uplink, context } = this;
    const { from, to, holds: version, clock } = message;
    if (![from, to, version].every(isSeq) || from > to || !Number.isFinite(clock ?? 0))
      throw new Error('malformed segment');
    const batch = message.run && decodeBatch(message.run);
    const count = batch?.events.count ?? 0;
    context.counters.received += count;
    this.received += count;
    if (uplink?.parent?.id !== sender.id || version < uplink.ackedVersion) {
      if (uplink?.parent?.id !== sender.id && batch === undefined) this.notify(sender, 'detach');
      this.countWasted(count);
      return;
    }
    if (clock !== undefined) this.heardAt = context.clock.now();
    if (from > this.position) {
      for (const child of this.downlinks.values()) child.skip(this.position, from);
      this.position = from;
    }
    if (version > uplink.ackedVersion) {
      uplink.ackedVersion = version;
      for (const child of this.downlinks.values()) child.acknowledge(version, this.position);
    }
    const used = count > 0 ? new Uint8Array(count) : undefined;
    this.forward({ from, to, batch }, clock, used);
    if (batch === undefined || used === undefined) return;
    this.reportBusy();
    if (!used.includes(0)) return;
    const deadRows: number[] = [];
    for (let row = 0; row < count; row++) if (used[row] === 0) deadRows.push(row);
    this.countWasted(deadRows.length);
    this.host.learn(this, batch, deadRows);
  }

  /** Passes a segment to the children that want any of it, then to local subscribers. */
  forward(segment: Segment, originClock: number | undefined, used?: Uint8Array): void {
    const { to, batch } = segment;
    // A new parent may lag behind the old one. What it repeats has been passed on already.
    const fresh = batch !== undefined && to > this.position;
    this.position = Math.max(this.position, to);
    for (const child of this.downlinks.values()) {
      if (!child.open || !this.verify(child)) continue;
      if (this.host.load.isFull(child.peer.id)) child.drop(this.position);
      else if (fresh) this.forwardTo(child, batch, originClock, used);
      else if (batch === undefined && originClock !== undefined) child.send(this.position, originClock);
    }
    const trusted = this.uplink === undefined || this.uplink.ackedVersion >= this.minVersion;
    this.host.consume(this, trusted ? segment : { from: to, to, batch: undefined }, used);
  }

  /** Tells the parent when the subtree becomes busy or drains. */
  readonly reportBusy = (): void => {
    const { busy } = this;
    const parent = this.uplink?.parent;
    if (busy && parent !== undefined) this.context.stateChanged.wait(this.reportBusy);
    if (busy !== this.saidBusy && parent !== undefined) {
      this.saidBusy = busy;
      const message: BusyMessage = { t: 'busy', source: this.info.id, busy };
      this.context.mesh.send(parent, message);
    }
  };

  notify(peer: Peer, t: NoticeMessage['t']): void {
    const message: NoticeMessage = { t, source: this.info.id };
    this.context.mesh.send(peer, message);
  }

  private forwardTo(
    child: Downlink,
    batch: RecordBatch,
    originClock: number | undefined,
    used?: Uint8Array,
  ): void {
    const wanted = child.wanted.size > 0 && reaches(batch, this.info.origin, child.peer, RADIUS_SLACK);
    let part: RecordBatch | undefined = batch;
    if (wanted && this.uplink?.summary.digest === child.digest) {
      // The parent chose these events by the very same summary, so there is no need to look at them.
      used?.fill(1);
    } else {
      const rows = wanted ? selectRows(batch, child.wanted) : [];
      if (used !== undefined) for (const row of rows) used[row] = 1;
      part = pruneBatch(batch, rows);
    }
    if (part === undefined) return;
    this.context.counters.forwarded += part.events.count;
    child.send(this.position, originClock, part);
  }

  /** A copy that is not what the child sent must never prune, so it is checked before each use. */
  private verify(child: Downlink): boolean {
    if (child.wanted.digest === child.digest) return true;
    this.reject(child.peer);
    return false;
  }

  private reject(child: Peer): void {
    this.removeChild(child.id);
    this.notify(child, 'resend');
  }

  private countWasted(count: number): void {
    this.context.counters.wasted += count;
    this.wasted += count;
  }
}
