import { coalesced } from '../core/clock.js';
import type { Context } from '../log/context.js';
import type { RecordBatch, Segment } from '../log/record-batch.js';
import { MAX_SOURCES, type SourceDirectory } from '../log/source-directory.js';
import { fromGossip, type SourceInfo, toGossip } from '../log/source-info.js';
import { broadcastTargets } from '../overlay/greedy.js';
import type { Peer } from '../overlay/peer.js';
import { Interest } from './interest.js';
import { LinkLoad } from './link-load.js';
import type {
  AnnounceMessage,
  BusyMessage,
  NoticeMessage,
  ReportMessage,
  SegmentMessage,
  SummaryCheckMessage,
} from './tree-messages.js';
import { type TreeHost, TreeNode } from './tree-node.js';

const TIDY_PERIOD = 1000;
const CHECK_PERIOD = 2000;
/** Sockets give no word when they drain, so a busy tree is looked at this often. */
const BUSY_POLL = 5;

/** The subscribers' side of a broker, as routing sees it. */
export interface SegmentListener {
  /** A batch has come down a tree. Rows that anyone takes are marked in `used`. */
  offer(record: SourceInfo, batch: Segment, used: Uint8Array | undefined): void;
  /** A source has appeared, stopped or come back. */
  notice(record: SourceInfo): void;
}

/** All the trees that pass through this broker: it plants and fells them, and carries their messages. */
export class TreeTable implements TreeHost {
  readonly trees = new Map<string, TreeNode>();
  readonly load: LinkLoad;
  private readonly interests = new Map<string, Interest>();
  private dirty = new Set<TreeNode>();
  private readonly schedule: () => void;
  private polling = false;
  private nextTidy = 0;
  private nextCheck = 0;

  constructor(
    private readonly context: Context,
    private readonly directory: SourceDirectory,
    private readonly consumer: SegmentListener,
  ) {
    const { mesh, clock, timers } = context;
    this.load = new LinkLoad(context);
    this.schedule = coalesced(clock, () => this.report());
    mesh.onChange(() => {
      for (const tree of this.trees.values()) tree.chooseParent();
    });
    mesh.onLinkDown((id) => {
      for (const tree of this.trees.values()) {
        tree.forget(id);
        if (tree.uplink?.parent?.id === id) tree.reattach();
      }
    });
    mesh.handle<AnnounceMessage>('announce', (message, from) => this.onAnnounce(message, from));
    mesh.handle<SegmentMessage>('batch', (message, from) => this.onBatch(message, from));
    mesh.handle<ReportMessage>('report', (message, from) => {
      for (const stamp of message.trees) this.trees.get(stamp[0])?.onReport(from, message, stamp);
    });
    mesh.handle<SummaryCheckMessage>('check', (message, from) => {
      for (const stamp of message.trees) this.trees.get(stamp[0])?.onCheck(from, stamp);
    });
    mesh.handle<NoticeMessage>('detach', ({ source }, from) => this.trees.get(source)?.forget(from.id));
    mesh.handle<NoticeMessage>('resend', ({ source }, from) => {
      const tree = this.trees.get(source);
      if (tree?.uplink?.parent?.id === from.id) tree.reattach();
    });
    mesh.handle<BusyMessage>('busy', ({ source, busy }, from) => {
      const tree = this.trees.get(source);
      const branch = tree?.downlinks.get(from.id);
      if (branch !== undefined) branch.busyUntil = busy ? clock.now() + timers.busyLink : 0;
      tree?.reportBusy();
    });
  }

  /** Holds only while it has a wish or a tree, so ask for it at each use. */
  interest(stream: string): Interest {
    let interest = this.interests.get(stream);
    if (interest === undefined) {
      interest = new Interest(this.context);
      this.interests.set(stream, interest);
    }
    return interest;
  }

  /** Starts the tree of a new source and spreads the word by GRPB. */
  announce(record: SourceInfo, from?: Peer): TreeNode {
    const { mesh, clock } = this.context;
    const targets = broadcastTargets(mesh.self, mesh.neighbors, record.origin.point).filter(
      (peer) => peer.id !== from?.id,
    );
    const message: AnnounceMessage = { t: 'announce', source: toGossip(record, clock.now()) };
    for (const peer of targets) mesh.send(peer, message);
    this.directory.add(record);
    const tree = this.add(record, from === undefined, targets);
    this.consumer.notice(record);
    return tree;
  }

  /** Follows news of a source that no announcement brought. */
  follow(record: SourceInfo): void {
    const tree = this.trees.get(record.id);
    const live = this.directory.isLive(record);
    if (tree === undefined) {
      if (live) this.add(record, false, []);
    } else if (live || (tree.uplink === undefined && record.stoppedAt === undefined)) tree.chooseParent();
    else this.remove(tree);
  }

  markDirty(tree: TreeNode): void {
    this.dirty.add(tree);
    this.schedule();
  }

  consume(tree: TreeNode, batch: Segment, used: Uint8Array | undefined): void {
    this.consumer.offer(tree.record, batch, used);
  }

  learn(tree: TreeNode, run: RecordBatch, deadRows: readonly number[]): void {
    // A keyed event may have come for the value that it replaces, which says nothing about its own.
    if (run.keyed?.previous !== undefined || run.radius !== undefined) return;
    tree.uplink?.summary.learn(run.events, deadRows);
    this.interest(tree.record.stream).learn(run, deadRows);
  }

  repair(): void {
    const now = this.context.clock.now();
    if (now >= this.nextTidy) {
      this.nextTidy = Number.POSITIVE_INFINITY;
      this.runInSteps(this.compact(now));
    }
    for (const [stream, interest] of this.interests) {
      interest.activate();
      if (interest.unused) this.interests.delete(stream);
    }
    for (const tree of this.trees.values()) {
      const { uplink, record } = tree;
      if (uplink === undefined) continue;
      if (!this.directory.isLive(record)) {
        this.remove(tree);
        continue;
      }
      if (!uplink.attached || uplink.summary.changed) this.markDirty(tree);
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
    this.nextTidy = start + TIDY_PERIOD;
  }

  /** Events pass between the steps. */
  private runInSteps(steps: Generator<void>): void {
    if (!steps.next().done) this.context.clock.soon(() => this.runInSteps(steps));
  }

  private add(record: SourceInfo, root: boolean, awaited: readonly Peer[]): TreeNode {
    const tree = new TreeNode(this.context, this, record, root, awaited);
    this.trees.set(record.id, tree);
    if (!root) this.interest(record.stream).attach(tree);
    return tree;
  }

  private remove(tree: TreeNode): void {
    this.trees.delete(tree.record.id);
    this.interests.get(tree.record.stream)?.detach(tree);
  }

  private onAnnounce({ source }: AnnounceMessage, from: Peer): void {
    const record = fromGossip(source, this.context.clock.now());
    if (this.directory.get(record.id) === undefined && this.directory.size < MAX_SOURCES)
      this.announce(record, from);
    const tree = this.trees.get(record.id);
    if (tree?.uplink?.parent?.id !== from.id) {
      const message: NoticeMessage = { t: 'detach', source: record.id };
      this.context.mesh.send(from, message);
    } else if (tree.uplink.ackedVersion === 0) {
      // A report sent before the parent knew of the source was dropped.
      tree.reattach();
    }
  }

  private onBatch(message: SegmentMessage, from: Peer): void {
    const tree = this.trees.get(message.source);
    if (tree === undefined) return;
    const holds = tree.uplink?.ackedVersion;
    if (Number.isFinite(message.clock)) this.directory.heard(tree.record, message.clock as number);
    tree.onBatch(from, message);
    if (tree.uplink?.ackedVersion !== holds) this.interest(tree.record.stream).activate();
  }

  /** Sends what the stirred trees have to say, one message for all that say the same on a link. */
  private report(): void {
    const stirred = this.dirty;
    this.dirty = new Set();
    const messages = new Map<string, { to: Peer; message: ReportMessage }>();
    for (const tree of stirred) {
      const { uplink, record } = tree;
      if (uplink === undefined || this.trees.get(record.id) !== tree) continue;
      if (!uplink.attached && !(tree.formed && this.interest(record.stream).complete)) continue;
      const report = uplink.take();
      if (report !== undefined) {
        const { to, kind, change, stamp } = report;
        const key = `${kind} ${Buffer.from(change.buffer, change.byteOffset, change.length).toString('latin1')} ${to.id}`;
        const entry = messages.get(key) ?? { to, message: { t: 'report', kind, change, trees: [] } };
        entry.message.trees.push(stamp);
        messages.set(key, entry);
      }
      if (tree.reportBusy()) this.pollBusy(tree);
    }
    for (const { to, message } of messages.values()) this.context.mesh.send(to, message);
  }

  private pollBusy(tree: TreeNode): void {
    this.dirty.add(tree);
    if (this.polling) return;
    this.polling = true;
    this.context.clock.after(BUSY_POLL, () => {
      this.polling = false;
      this.report();
    });
  }

  private check(): void {
    const { mesh } = this.context;
    for (const peer of mesh.neighbors) {
      const message: SummaryCheckMessage = { t: 'check', trees: [] };
      for (const { uplink } of this.trees.values()) {
        if (uplink?.attached && uplink.parent?.id === peer.id) message.trees.push(uplink.stamp);
      }
      if (message.trees.length > 0) mesh.send(peer, message);
    }
  }
}
