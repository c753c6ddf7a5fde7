import { asBuffer } from '../core/bytes.js';
import { coalesced } from '../core/clock.js';
import { listFor } from '../core/collect.js';
import type { RecordBatch, Segment } from '../log/record-batch.js';
import { MAX_SOURCES, type SourceDirectory } from '../log/source-directory.js';
import { fromGossip, type SourceInfo, toGossip } from '../log/source-info.js';
import type { MeshContext } from '../overlay/context.js';
import { broadcastTargets } from '../overlay/greedy.js';
import type { Peer } from '../overlay/peer.js';
import type { Routes } from '../roster/routes.js';
import { Interest } from './interest.js';
import { LinkLoad } from './link-load.js';
import type {
  AnnounceMessage,
  BusyMessage,
  NoticeMessage,
  ReportMessage,
  SegmentMessage,
  SummaryCheckMessage,
  SummaryStamp,
} from './tree-messages.js';
import { type TreeHost, TreeNode } from './tree-node.js';

const COMPACTION_PERIOD = 1000;
const CHECK_PERIOD = 2000;

/** The subscribers' side of a broker, as routing sees it. */
export interface SegmentListener {
  /** A segment has come down a tree. Rows that anyone takes are marked in `used`. */
  offer(info: SourceInfo, segment: Segment, used: Uint8Array | undefined): void;
  /** A source has appeared, stopped or come back. */
  notice(info: SourceInfo): void;
}

/** All the trees that pass through this broker: one for each live source. It adds and removes them, and dispatches their messages. */
export class TreeTable implements TreeHost {
  readonly trees = new Map<string, TreeNode>();
  readonly load: LinkLoad;
  private readonly interests = new Map<string, Interest>();
  private dirty = new Set<TreeNode>();
  private readonly schedule: () => void;
  /** Sources whose broker is being asked whether it lives. */
  private readonly probing = new Set<string>();
  private nextCompaction = 0;
  private nextCheck = 0;

  constructor(
    private readonly context: MeshContext,
    readonly routes: Pick<Routes, 'toward' | 'onChange'>,
    private readonly directory: SourceDirectory,
    private readonly listener: SegmentListener,
    /** Finds out whether a source lives, and tells the directory. */
    private readonly probe: (info: SourceInfo, done: () => void) => void,
  ) {
    const { mesh, clock, timers, stateChanged } = context;
    this.load = new LinkLoad(context);
    this.schedule = coalesced(clock, () => this.report());
    routes.onChange(() => {
      for (const tree of this.trees.values()) tree.chooseParent();
    });
    mesh.onLinkDown((id) => {
      for (const tree of this.trees.values()) {
        tree.removeChild(id);
        if (tree.uplink?.parent?.id === id) tree.reattach();
      }
    });
    mesh.handle<AnnounceMessage>('announce', (message, from) => this.onAnnounce(message, from));
    mesh.handle<SegmentMessage>('batch', (message, from) => this.onSegment(message, from));
    mesh.handle<ReportMessage>('report', (message, from) => {
      for (const stamp of message.trees) this.trees.get(stamp[0])?.onReport(from, message, stamp);
    });
    mesh.handle<SummaryCheckMessage>('check', (message, from) => {
      for (const stamp of message.trees) this.trees.get(stamp[0])?.onCheck(from, stamp);
    });
    mesh.handle<NoticeMessage>('detach', ({ source }, from) => this.trees.get(source)?.removeChild(from.id));
    mesh.handle<NoticeMessage>('resend', ({ source }, from) => {
      const tree = this.trees.get(source);
      if (tree?.uplink?.parent?.id === from.id) tree.reattach();
    });
    mesh.handle<BusyMessage>('busy', ({ source, busy }, from) => {
      const tree = this.trees.get(source);
      const child = tree?.downlinks.get(from.id);
      if (child !== undefined) child.busyUntil = busy ? clock.now() + timers.busyLink : 0;
      tree?.reportBusy();
      stateChanged.notify();
    });
  }

  /** It lasts only while it has a filter or a tree, so ask for it at each use. */
  interest(stream: string): Interest {
    let interest = this.interests.get(stream);
    if (interest === undefined) {
      interest = new Interest(this.context);
      this.interests.set(stream, interest);
    }
    return interest;
  }

  /** The highest sequence number that the source's tree has brought. */
  positionOf(source: string): number {
    return this.trees.get(source)?.position ?? 0;
  }

  /** The source's tree can be relied on to bring its events. */
  isFlowing(source: string): boolean {
    return this.trees.get(source)?.silent === false;
  }

  /** Starts the tree of a new source and broadcasts its announcement. */
  announce(info: SourceInfo, from?: Peer): TreeNode {
    const { mesh, clock } = this.context;
    const targets = broadcastTargets(mesh.self, mesh.neighbors, info.origin.point).filter(
      (peer) => peer.id !== from?.id,
    );
    const message: AnnounceMessage = { t: 'announce', source: toGossip(info, clock) };
    for (const peer of targets) mesh.send(peer, message);
    this.directory.add(info);
    const tree = this.add(info, from === undefined, targets);
    this.listener.notice(info);
    return tree;
  }

  /** Adds or removes the tree of a source that gossip has told of. */
  follow(info: SourceInfo): void {
    const tree = this.trees.get(info.id);
    const live = this.directory.isLive(info);
    if (tree === undefined) {
      if (live) this.add(info, false, []);
    } else if (live || (tree.uplink === undefined && info.stoppedAt === undefined)) tree.chooseParent();
    else this.remove(tree);
  }

  markDirty(tree: TreeNode): void {
    this.dirty.add(tree);
    this.schedule();
  }

  consume(tree: TreeNode, segment: Segment, used: Uint8Array | undefined): void {
    this.listener.offer(tree.info, segment, used);
  }

  learn(tree: TreeNode, batch: RecordBatch, deadRows: readonly number[]): void {
    // A keyed event may have come for the value that it replaces, which says nothing about its own.
    if (batch.keyed?.previous !== undefined || batch.radius !== undefined) return;
    tree.uplink?.summary.recordDeadEnds(batch.events, deadRows);
    this.interest(tree.info.stream).learn(batch, deadRows);
  }

  tick(): void {
    const now = this.context.clock.now();
    if (now >= this.nextCompaction) {
      this.nextCompaction = Number.POSITIVE_INFINITY;
      this.runInSteps(this.compact(now));
    }
    for (const [stream, interest] of this.interests) {
      interest.activate();
      if (interest.unused) this.interests.delete(stream);
    }
    for (const tree of this.trees.values()) {
      const { uplink, info } = tree;
      if (uplink === undefined) continue;
      if (!this.directory.isLive(info)) {
        this.remove(tree);
        continue;
      }
      if (!uplink.attached || uplink.summary.changed) this.markDirty(tree);
      // When a source's broker dies, the broker nearest to it is left without a parent, and finds out.
      if (uplink.parent !== undefined || this.probing.has(info.id)) continue;
      this.probing.add(info.id);
      this.probe(info, () => this.probing.delete(info.id));
    }
    if (now < this.nextCheck) return;
    this.nextCheck = now + CHECK_PERIOD;
    this.check();
  }

  private *compact(start: number): Generator<void> {
    for (const interest of this.interests.values()) yield* interest.compact();
    for (const tree of this.trees.values()) {
      tree.chooseParent();
      if (tree.uplink !== undefined) yield* tree.uplink.summary.compact();
    }
    this.nextCompaction = start + COMPACTION_PERIOD;
  }

  /** Events pass between the steps. */
  private runInSteps(steps: Generator<void>): void {
    if (!steps.next().done) this.context.clock.soon(() => this.runInSteps(steps));
  }

  private add(info: SourceInfo, root: boolean, awaited: readonly Peer[]): TreeNode {
    const tree = new TreeNode(this.context, this, info, root, awaited);
    this.trees.set(info.id, tree);
    if (!root) this.interest(info.stream).attach(tree);
    return tree;
  }

  private remove(tree: TreeNode): void {
    if (tree.uplink !== undefined) tree.uplink.parent = undefined;
    this.trees.delete(tree.info.id);
    this.interests.get(tree.info.stream)?.detach(tree);
  }

  private onAnnounce({ source }: AnnounceMessage, from: Peer): void {
    const info = fromGossip(source, this.context.clock.now());
    const isNews = this.directory.get(info.id) === undefined && this.directory.size < 2 * MAX_SOURCES;
    const tree = isNews ? this.announce(info, from) : this.trees.get(info.id);
    const parent = tree?.uplink?.parent;
    if (isNews && tree !== undefined && parent !== undefined && parent.id !== from.id) {
      tree.announcer = from;
      // By a shortcut, the report could overtake the announcement.
      const message: AnnounceMessage = { t: 'announce', source };
      if (parent.id !== info.origin.id) this.context.mesh.send(parent, message);
    } else if (tree?.uplink?.parent?.id !== from.id) {
      const message: NoticeMessage = { t: 'detach', source: info.id };
      this.context.mesh.send(from, message);
    } else if (tree.uplink.ackedVersion === 0) {
      // A report sent before the parent knew of the source was dropped.
      tree.reattach();
    }
  }

  private onSegment(message: SegmentMessage, from: Peer): void {
    const tree = this.trees.get(message.source);
    if (tree === undefined) return;
    const acked = tree.uplink?.ackedVersion;
    if (Number.isFinite(message.clock)) this.directory.heard(tree.info);
    tree.onSegment(from, message);
    if (tree.uplink?.ackedVersion !== acked) this.interest(tree.info.stream).activate();
  }

  /** Sends what the dirty trees have to say, one message for all that say the same on a link. */
  private report(): void {
    const dirty = this.dirty;
    this.dirty = new Set();
    // A source's tree may have formed.
    this.context.stateChanged.notify();
    const messages = new Map<string, { to: Peer; message: ReportMessage }>();
    for (const tree of dirty) {
      const { uplink, info } = tree;
      if (uplink === undefined || this.trees.get(info.id) !== tree) continue;
      if (!uplink.attached && !(tree.formed && this.interest(info.stream).complete)) continue;
      const report = uplink.take();
      if (report !== undefined) {
        const { to, kind, change, stamp } = report;
        const key = `${kind} ${asBuffer(change).toString('latin1')} ${to.id}`;
        const entry = messages.get(key) ?? { to, message: { t: 'report', kind, change, trees: [] } };
        entry.message.trees.push(stamp);
        messages.set(key, entry);
      }
      tree.reportBusy();
    }
    for (const { to, message } of messages.values()) this.context.mesh.send(to, message);
    for (const tree of dirty) {
      const { announcer, uplink } = tree;
      if (announcer === undefined || !uplink?.attached) continue;
      tree.announcer = undefined;
      if (announcer.id !== uplink.parent?.id) tree.notify(announcer, 'detach');
    }
  }

  private check(): void {
    const byParent = new Map<Peer, SummaryStamp[]>();
    for (const { uplink } of this.trees.values())
      if (uplink?.attached && uplink.parent) listFor(byParent, uplink.parent).push(uplink.stamp);
    for (const [parent, trees] of byParent) {
      const message: SummaryCheckMessage = { t: 'check', trees };
      this.context.mesh.send(parent, message);
    }
  }
}
