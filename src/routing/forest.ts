import { broadcastTargets } from '../overlay/greedy.js';
import type { Peer } from '../overlay/peer.js';
import { type Context, coalesced } from './context.js';
import { type Directory, MAX_SOURCES } from './directory.js';
import { Interest } from './interest.js';
import { LinkLoad } from './link-load.js';
import type { Batch, Run } from './run.js';
import { fromNews, type SourceRecord, toNews } from './source-record.js';
import { Tree, type TreeHost } from './tree.js';
import type {
  AnnounceMessage,
  BatchMessage,
  BusyMessage,
  CheckMessage,
  NoticeMessage,
  ReportMessage,
} from './tree-messages.js';

const TIDY_PERIOD = 1000;
const CHECK_PERIOD = 2000;
/** Sockets give no word when they drain, so a busy tree is looked at this often. */
const BUSY_POLL = 5;

/** The subscribers' side of a broker, as routing sees it. */
export interface Consumer {
  /** A batch has come down a tree. Rows that anyone takes are marked in `used`. */
  offer(record: SourceRecord, batch: Batch, used: Uint8Array | undefined): void;
  /** A source has appeared, stopped or come back. */
  notice(record: SourceRecord): void;
}

/** All the trees that pass through this broker: it plants and fells them, and carries their messages. */
export class Forest implements TreeHost {
  readonly trees = new Map<string, Tree>();
  readonly load: LinkLoad;
  private readonly interests = new Map<string, Interest>();
  private stirred = new Set<Tree>();
  private readonly schedule: () => void;
  private polling = false;
  private nextTidy = 0;
  private nextCheck = 0;

  constructor(
    private readonly context: Context,
    private readonly directory: Directory,
    private readonly consumer: Consumer,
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
    mesh.handle<BatchMessage>('batch', (message, from) => this.onBatch(message, from));
    mesh.handle<ReportMessage>('report', (message, from) => {
      for (const stamp of message.trees) this.trees.get(stamp[0])?.onReport(from, message, stamp);
    });
    mesh.handle<CheckMessage>('check', (message, from) => {
      for (const stamp of message.trees) this.trees.get(stamp[0])?.onCheck(from, stamp);
    });
    mesh.handle<NoticeMessage>('detach', ({ source }, from) => this.trees.get(source)?.forget(from.id));
    mesh.handle<NoticeMessage>('resend', ({ source }, from) => {
      const tree = this.trees.get(source);
      if (tree?.uplink?.parent?.id === from.id) tree.reattach();
    });
    mesh.handle<BusyMessage>('busy', ({ source, busy }, from) => {
      const tree = this.trees.get(source);
      const branch = tree?.branches.get(from.id);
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
  announce(record: SourceRecord, from?: Peer): Tree {
    const { mesh, clock } = this.context;
    const targets = broadcastTargets(mesh.self, mesh.neighbors, record.origin.point).filter(
      (peer) => peer.id !== from?.id,
    );
    const message: AnnounceMessage = { t: 'announce', source: toNews(record, clock.now()) };
    for (const peer of targets) mesh.send(peer, message);
    this.directory.add(record);
    const tree = this.plant(record, from === undefined, targets);
    this.consumer.notice(record);
    return tree;
  }

  /** Follows news of a source that no announcement brought. */
  follow(record: SourceRecord): void {
    const tree = this.trees.get(record.id);
    const live = this.directory.isLive(record);
    if (tree === undefined) {
      if (live) this.plant(record, false, []);
    } else if (live || (tree.uplink === undefined && record.stoppedAt === undefined)) tree.chooseParent();
    else this.fell(tree);
  }

  stir(tree: Tree): void {
    this.stirred.add(tree);
    this.schedule();
  }

  consume(tree: Tree, batch: Batch, used: Uint8Array | undefined): void {
    this.consumer.offer(tree.record, batch, used);
  }

  learn(tree: Tree, run: Run, deadRows: readonly number[]): void {
    // A keyed event may have come for the value that it replaces, which says nothing about its own.
    if (run.keyed?.previous !== undefined || run.radius !== undefined) return;
    tree.uplink?.summary.learn(run.events, deadRows);
    this.interest(tree.record.stream).learn(run, deadRows);
  }

  repair(): void {
    const now = this.context.clock.now();
    if (now >= this.nextTidy) {
      this.nextTidy = Number.POSITIVE_INFINITY;
      this.runInSteps(this.tidy(now));
    }
    for (const [stream, interest] of this.interests) {
      interest.activate();
      if (interest.unused) this.interests.delete(stream);
    }
    for (const tree of this.trees.values()) {
      const { uplink, record } = tree;
      if (uplink === undefined) continue;
      if (!this.directory.isLive(record)) {
        this.fell(tree);
        continue;
      }
      if (!uplink.attached || uplink.summary.changed) this.stir(tree);
    }
    if (now < this.nextCheck) return;
    this.nextCheck = now + CHECK_PERIOD;
    this.check();
  }

  private *tidy(start: number): Generator<void> {
    for (const interest of this.interests.values()) yield* interest.tidy();
    for (const tree of this.trees.values()) {
      tree.chooseParent();
      if (tree.uplink !== undefined) yield* tree.uplink.summary.tidy();
    }
    this.nextTidy = start + TIDY_PERIOD;
  }

  /** Events pass between the steps. */
  private runInSteps(steps: Generator<void>): void {
    if (!steps.next().done) this.context.clock.soon(() => this.runInSteps(steps));
  }

  private plant(record: SourceRecord, root: boolean, awaited: readonly Peer[]): Tree {
    const tree = new Tree(this.context, this, record, root, awaited);
    this.trees.set(record.id, tree);
    if (!root) this.interest(record.stream).attach(tree);
    return tree;
  }

  private fell(tree: Tree): void {
    this.trees.delete(tree.record.id);
    this.interests.get(tree.record.stream)?.detach(tree);
  }

  private onAnnounce({ source }: AnnounceMessage, from: Peer): void {
    const record = fromNews(source, this.context.clock.now());
    if (this.directory.get(record.id) === undefined && this.directory.size < MAX_SOURCES)
      this.announce(record, from);
    const tree = this.trees.get(record.id);
    if (tree?.uplink?.parent?.id !== from.id) {
      const message: NoticeMessage = { t: 'detach', source: record.id };
      this.context.mesh.send(from, message);
    } else if (tree.uplink.holds === 0) {
      // A report sent before the parent knew of the source was dropped.
      tree.reattach();
    }
  }

  private onBatch(message: BatchMessage, from: Peer): void {
    const tree = this.trees.get(message.source);
    if (tree === undefined) return;
    const holds = tree.uplink?.holds;
    if (Number.isFinite(message.clock)) this.directory.heard(tree.record, message.clock as number);
    tree.onBatch(from, message);
    if (tree.uplink?.holds !== holds) this.interest(tree.record.stream).activate();
  }

  /** Sends what the stirred trees have to say, one message for all that say the same on a link. */
  private report(): void {
    const stirred = this.stirred;
    this.stirred = new Set();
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

  private pollBusy(tree: Tree): void {
    this.stirred.add(tree);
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
      const message: CheckMessage = { t: 'check', trees: [] };
      for (const { uplink } of this.trees.values()) {
        if (uplink?.attached && uplink.parent?.id === peer.id) message.trees.push(uplink.stamp);
      }
      if (message.trees.length > 0) mesh.send(peer, message);
    }
  }
}
