import { coalesced } from '../core/clock.js';
import type { RecordBatch, Segment } from '../log/record-batch.js';
import { MAX_SOURCES, type SourceDirectory } from '../log/source-directory.js';
import { fromGossip, type SourceInfo, toGossip } from '../log/source-info.js';
import type { MeshContext } from '../overlay/context.js';
import { broadcastTargets } from '../overlay/greedy.js';
import type { Peer } from '../overlay/peer.js';
import type { Routes } from '../roster/routes.js';
import { ChildLink, type ChildLinkHost } from './child-link.js';
import { Interest } from './interest.js';
import { LinkLoad } from './link-load.js';
import { decodeProgress } from './progress.js';
import { TreeReporter } from './reporter.js';
import type {
  AnnounceMessage,
  BusyMessage,
  DeclineMessage,
  ProgressMessage,
  ReportMessage,
  ResendMessage,
  SegmentMessage,
} from './tree-messages.js';
import { type TreeHost, TreeNode } from './tree-node.js';

const COMPACTION_PERIOD = 1000;
const CHECK_PERIOD = 2000;

/** The subscribers' side of a broker, as routing sees it. */
export interface SegmentListener {
  /** Events of the stream are waiting to be delivered, so its publishers should slow down. */
  isBehind(stream: string): boolean;
  /** A segment has come down a tree. Rows that anyone takes are marked in `used`. */
  offer(info: SourceInfo, segment: Segment, used: Uint8Array | undefined): void;
  /** A source has appeared, stopped or come back. */
  notice(info: SourceInfo): void;
}

/**
 * All the trees that pass through this broker: one for each live source. It adds and removes them, and dispatches
 * their messages.
 */
export class TreeTable implements TreeHost, ChildLinkHost {
  readonly trees = new Map<string, TreeNode>();
  readonly load: LinkLoad;
  readonly reporter: TreeReporter;
  private readonly interests = new Map<string, Interest>();
  private readonly children = new Map<string, ChildLink>();
  private readonly unflushed = new Set<ChildLink>();
  private readonly flushSoon: () => void;
  private serial = 0;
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
    this.reporter = new TreeReporter(context, (stream) => this.interest(stream));
    this.flushSoon = coalesced(clock, () => this.flush());
    routes.onChange(() => {
      for (const tree of this.trees.values()) tree.chooseParent();
    });
    mesh.onLinkDown((id) => {
      this.children.get(id)?.clear();
      this.children.delete(id);
      this.reporter.reset(id);
      for (const tree of this.trees.values()) tree.stopAwaiting(id);
    });
    mesh.handle<AnnounceMessage>('announce', (message, from) => this.onAnnounce(message, from));
    mesh.handle<SegmentMessage>('batch', (message, from) => this.onSegment(message, from));
    mesh.handle<ProgressMessage>('progress', (message, from) => this.onProgress(message, from));
    mesh.handle<ReportMessage>('report', (message, from) => this.childLink(from).receive(message));
    mesh.handle<DeclineMessage>('decline', ({ source }, from) =>
      this.trees.get(source)?.stopAwaiting(from.id),
    );
    mesh.handle<ResendMessage>('resend', ({ version }, from) => this.reporter.reset(from.id, version));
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
      interest = new Interest(this.context, this.reporter);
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

  nextSerial(): number {
    return this.serial++;
  }

  markUnflushed(link: ChildLink): void {
    this.unflushed.add(link);
    this.flushSoon();
  }

  flush(): void {
    for (const link of this.unflushed) link.flush();
    this.unflushed.clear();
  }

  isBehind(stream: string): boolean {
    return this.listener.isBehind(stream);
  }

  consume(tree: TreeNode, segment: Segment, used: Uint8Array | undefined): void {
    this.listener.offer(tree.info, segment, used);
  }

  learn(tree: TreeNode, batch: RecordBatch, deadRows: readonly number[]): void {
    this.interest(tree.info.stream).learn(tree, batch, deadRows);
  }

  tick(): void {
    const now = this.context.clock.now();
    if (now >= this.nextCompaction) {
      this.nextCompaction = Number.POSITIVE_INFINITY;
      this.runInSteps(this.compact(now));
    }
    for (const link of this.children.values()) link.acknowledge();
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
      if (uplink.reported === undefined) this.reporter.markTree(tree);
      // When a source's broker dies, the broker nearest to it is left without a parent, and finds out.
      if (uplink.parent !== undefined || this.probing.has(info.id)) continue;
      this.probing.add(info.id);
      this.probe(info, () => this.probing.delete(info.id));
    }
    if (now < this.nextCheck) return;
    this.nextCheck = now + CHECK_PERIOD;
    this.reporter.check();
  }

  private *compact(start: number): Generator<void> {
    for (const interest of this.interests.values()) yield* interest.compact();
    for (const { summary } of this.reporter.summaries.all) yield* summary.compact();
    for (const tree of this.trees.values()) tree.chooseParent();
    // Narrower summaries can wait, so all go out together.
    const locals = Array.from(this.interests.values(), ({ local }) => local);
    for (const subtree of [...locals, ...this.reporter.summaries.all])
      if (subtree.summary.changed) this.reporter.markSummary(subtree);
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
    for (const link of this.children.values()) link.join(tree);
    return tree;
  }

  private remove(tree: TreeNode): void {
    if (tree.uplink !== undefined) tree.uplink.parent = undefined;
    this.trees.delete(tree.info.id);
    for (const link of this.children.values()) link.leave(tree);
    this.reporter.remove(tree);
    this.interests.get(tree.info.stream)?.detach(tree);
  }

  private onAnnounce({ source }: AnnounceMessage, from: Peer): void {
    const info = fromGossip(source, this.context.clock.now());
    if (this.directory.get(info.id) === undefined && this.directory.size < 2 * MAX_SOURCES) {
      this.announce(info, from).announcer = from;
      return;
    }
    if (this.trees.get(info.id)?.uplink?.parent?.id === from.id) return;
    const message: DeclineMessage = { t: 'decline', source: info.id };
    this.context.mesh.send(from, message);
  }

  private onSegment(message: SegmentMessage, from: Peer): void {
    const tree = this.trees.get(message.source);
    if (tree === undefined) return;
    const acked = tree.uplink?.ackedVersion;
    this.directory.heard(tree.info);
    tree.onSegment(from, message);
    this.flush();
    if (tree.uplink?.ackedVersion !== acked) this.interest(tree.info.stream).activate();
  }

  private onProgress({ b }: ProgressMessage, from: Peer): void {
    const link = this.reporter.linkTo(from);
    const streams = new Set<string>();
    for (const progress of decodeProgress(b)) {
      const tree = link.trees.get(progress.attachment);
      if (tree === undefined) continue;
      if (progress.alive) this.directory.heard(tree.info);
      if (progress.version !== tree.uplink?.ackedVersion) streams.add(tree.info.stream);
      tree.onProgress(from, progress);
    }
    // A source's last heartbeat must stay ahead of the gossip that it has ended.
    this.flush();
    for (const stream of streams) this.interest(stream).activate();
  }

  private childLink(peer: Peer): ChildLink {
    const link = this.children.get(peer.id) ?? new ChildLink(this.context.mesh, this, peer);
    this.children.set(peer.id, link);
    return link;
  }
}
