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
import { adoptCoordinates, packCoordinates } from './coordinates.js';
import type { Downlink } from './downlink.js';
import type { LinkLoad } from './link-load.js';
import type { TreeProgress } from './progress.js';
import type { TreeReporter } from './reporter.js';
import type { BusyMessage, DeclineMessage, SegmentMessage } from './tree-messages.js';
import { Uplink } from './uplink.js';

/** Brokers with equal positions are moved apart a little, so a path may bulge past a radius by this. */
const RADIUS_SLACK = 8 * SEPARATION;

/** What a tree needs from the broker around it. */
export interface TreeHost {
  readonly load: LinkLoad;
  readonly routes: Pick<Routes, 'toward'>;
  readonly reporter: Pick<TreeReporter, 'markTree'>;
  /** Sends the acknowledgements and heartbeats that wait for the end of the tick. */
  flush(): void;
  /** Hands a segment to local subscribers, and marks in `used` the rows that any of them took. */
  consume(tree: TreeNode, segment: Segment, used: Uint8Array | undefined): void;
  /** Local subscribers' events of this stream are waiting for their turn. */
  isBehind(stream: string): boolean;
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
  /** The neighbour that announced the source. It waits until this broker has reported, to it or to another. */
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
    this.uplink = root ? undefined : new Uplink();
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

  /** A link that carries this tree's events is busy, or their delivery is behind, here or further down. */
  get busy(): boolean {
    if (this.host.isBehind(this.info.stream)) return true;
    for (const child of this.downlinks.values()) {
      if (child.summary.wanted.size === 0) continue;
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
    uplink.parent = parent;
    if (parent?.id === former?.id && parent?.incarnation === former?.incarnation) return;
    this.saidBusy = false;
    this.host.reporter.markTree(this);
  }

  /** The parent has lost what it was told. */
  detached(): void {
    if (this.uplink !== undefined) this.uplink.reported = undefined;
    this.saidBusy = false;
    this.host.reporter.markTree(this);
  }

  /** The parent has been told what the tree wants. */
  reported(): void {
    const { announcer, uplink } = this;
    this.reportBusy();
    if (announcer === undefined) return;
    this.announcer = undefined;
    const message: DeclineMessage = { t: 'decline', source: this.info.id };
    if (announcer.id !== uplink?.parent?.id) this.context.mesh.send(announcer, message);
  }

  /** The child is new, or has another summary. */
  setChild(child: Downlink): void {
    this.downlinks.set(child.peer.id, child);
    this.awaited.delete(child.peer.id);
    this.host.reporter.markTree(this);
  }

  removeChild(peerId: string): void {
    this.downlinks.delete(peerId);
    this.host.reporter.markTree(this);
  }

  /** The peer will not answer the announcement by attaching. */
  stopAwaiting(peerId: string): void {
    if (this.awaited.delete(peerId)) this.host.reporter.markTree(this);
  }

  onProgress(sender: Peer, { range, version, alive }: TreeProgress): void {
    const { uplink } = this;
    if (uplink?.parent?.id !== sender.id || version < uplink.ackedVersion) return;
    if (alive) this.heardAt = this.context.clock.now();
    if (range !== undefined) {
      const [from, to] = range;
      this.skipTo(from);
      this.pass({ from, to, batch: undefined }, alive);
    }
    this.acknowledged(uplink, version);
  }

  onSegment(sender: Peer, message: SegmentMessage): void {
    const { uplink, context } = this;
    const { from, to, version } = message;
    if (![from, to, version].every(isSeq) || from > to) throw new Error('malformed segment');
    const batch = decodeBatch(message.batch);
    if (message.coordinates !== undefined) adoptCoordinates(batch.events, message.coordinates);
    const { count } = batch.events;
    context.counters.received += count;
    this.received += count;
    if (uplink?.parent?.id !== sender.id || version < uplink.ackedVersion) {
      this.countWasted(count);
      return;
    }
    this.heardAt = context.clock.now();
    this.skipTo(from);
    this.acknowledged(uplink, version);
    const used = count > 0 ? new Uint8Array(count) : undefined;
    this.pass({ from, to, batch }, true, used);
    if (used === undefined) return;
    this.reportBusy();
    if (!used.includes(0)) return;
    const deadRows: number[] = [];
    for (let row = 0; row < count; row++) if (used[row] === 0) deadRows.push(row);
    this.countWasted(deadRows.length);
    this.host.learn(this, batch, deadRows);
  }

  forward(segment: Segment): void {
    this.pass(segment, true);
  }

  flush(): void {
    this.host.flush();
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

  /** What lies before `from` and has not come is a hole, for the children too. */
  private skipTo(from: number): void {
    if (from <= this.position) return;
    for (const child of this.downlinks.values()) child.skip(from);
    this.position = from;
  }

  private acknowledged(uplink: Uplink, version: number): void {
    if (version === uplink.ackedVersion) return;
    uplink.ackedVersion = version;
    for (const child of this.downlinks.values()) child.release(version);
  }

  /** Passes a segment to the children that want any of it, then to local subscribers. */
  private pass(segment: Segment, alive: boolean, used?: Uint8Array): void {
    const { to, batch } = segment;
    // A new parent may lag behind the old one. What it repeats has been passed on already.
    const fresh = batch !== undefined && to > this.position;
    this.position = Math.max(this.position, to);
    for (const child of this.downlinks.values()) {
      if (!child.usable()) continue;
      if (this.host.load.isFull(child.peer.id)) child.drop();
      else if (fresh) this.forwardTo(child, batch, used);
      else if (batch === undefined && alive) child.tell(true);
    }
    const trusted = this.uplink === undefined || this.uplink.ackedVersion >= this.minVersion;
    this.host.consume(this, trusted ? segment : { from: to, to, batch: undefined }, used);
  }

  private forwardTo(child: Downlink, batch: RecordBatch, used?: Uint8Array): void {
    const { wanted } = child.summary;
    const any = wanted.size > 0 && reaches(batch, this.info.origin, child.peer, RADIUS_SLACK);
    let part: RecordBatch | undefined = batch;
    let rows: number[] | undefined;
    if (any && this.uplink?.subtree?.summary.digest === wanted.digest) {
      // The parent chose these events by the very same summary, so there is no need to look at them.
      used?.fill(1);
    } else {
      rows = any ? selectRows(batch, wanted) : [];
      if (used !== undefined) for (const row of rows) used[row] = 1;
      part = pruneBatch(batch, rows);
    }
    if (part === undefined) return;
    this.context.counters.forwarded += part.events.count;
    child.send(part, packCoordinates(batch.events, rows));
  }

  private countWasted(count: number): void {
    this.context.counters.wasted += count;
    this.wasted += count;
  }
}
