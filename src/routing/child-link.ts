import { MAX_SOURCES } from '../log/source-directory.js';
import { FLUSH_BYTES } from '../overlay/codec.js';
import type { Mesh } from '../overlay/mesh.js';
import type { Peer } from '../overlay/peer.js';
import { ChildSummary } from './child-summary.js';
import { Downlink, type OpenReport } from './downlink.js';
import { encodeProgress, type TreeProgress } from './progress.js';
import { addAttachment, decodeReport, type Report } from './report.js';
import type { TreeReporter } from './reporter.js';
import type { ProgressMessage, ReportMessage, ResendMessage, SegmentMessage } from './tree-messages.js';
import type { TreeNode } from './tree-node.js';

/** No link holds more than this at once, so no report can be longer. */
const MAX_REPORT_BYTES = 256 * 2 ** 20;

/** A child's request for one source's events. It is kept also while this broker has no tree for the source. */
export interface Attachment {
  readonly number: number;
  readonly source: string;
  summary: ChildSummary;
  downlink: Downlink | undefined;
}

/** What a link needs from the broker around it. */
export interface ChildLinkHost {
  readonly trees: ReadonlyMap<string, TreeNode>;
  readonly reporter: Pick<TreeReporter, 'whenReported'>;
  nextSerial(): number;
  /** The link has progress to `flush` before the tick ends. */
  markUnflushed(link: ChildLink): void;
}

/**
 * This broker's side of the link to a child, for all the trees in which that peer is its child. It holds exactly what
 * the child has reported. If a report is missing or a digest differs, it discards everything and asks again.
 */
export class ChildLink {
  /** The trees that have a version to acknowledge. */
  readonly ready = new Set<Downlink>();
  /** Of the last report. */
  private version = 0;
  private nextReport = 0;
  private readonly summaries = new Map<number, ChildSummary>();
  private readonly byNumber = new Map<number, Attachment>();
  private readonly bySource = new Map<string, Attachment>();
  /** The start of a report that takes several messages. */
  private pieces: Uint8Array[] = [];
  private progress: TreeProgress[] = [];

  constructor(
    private readonly mesh: Mesh,
    private readonly host: ChildLinkHost,
    readonly peer: Peer,
  ) {}

  receive({ b, more }: ReportMessage): void {
    const { pieces } = this;
    if (pieces.push(b) > MAX_REPORT_BYTES / FLUSH_BYTES || b.length > FLUSH_BYTES)
      throw new Error('a report is too long');
    if (more) return;
    this.pieces = [];
    this.apply(decodeReport(pieces.length === 1 ? b : Buffer.concat(pieces)));
  }

  /** Makes the child part of a new tree, if it has asked for that source already. */
  join(tree: TreeNode): void {
    const attachment = this.bySource.get(tree.info.id);
    if (attachment !== undefined) this.awaitUpstream([this.connect(attachment, tree)]);
  }

  /** The tree is over. */
  leave(tree: TreeNode): void {
    const attachment = this.bySource.get(tree.info.id);
    if (attachment !== undefined) attachment.downlink = undefined;
    tree.downlinks.delete(this.peer.id);
  }

  verify({ intact }: ChildSummary): boolean {
    if (!intact) this.reject();
    return intact;
  }

  /** Acknowledges all that can be. */
  acknowledge(): void {
    for (const downlink of this.ready) downlink.acknowledge();
    this.ready.clear();
  }

  queue(progress: TreeProgress): void {
    if (this.progress.push(progress) === 1) this.host.markUnflushed(this);
  }

  flush(): void {
    if (this.progress.length === 0) return;
    const message: ProgressMessage = { t: 'progress', b: encodeProgress(this.progress) };
    this.progress = [];
    this.mesh.send(this.peer, message);
  }

  send(segment: SegmentMessage): void {
    this.flush();
    this.mesh.send(this.peer, segment);
  }

  /** The peer is no child of this broker in any tree. */
  clear(): void {
    for (const attachment of this.byNumber.values()) this.detach(attachment);
    this.summaries.clear();
    this.nextReport = 0;
  }

  private apply({ number, version, updates, digest }: Report): void {
    if (number === 0) this.clear();
    this.version = version;
    const damaged = updates.some(({ summary }) => this.summaries.get(summary)?.intact === false);
    if (number !== this.nextReport++ || damaged) {
      this.reject();
      return;
    }
    const asking = new Set<Attachment>();
    for (const { detached } of updates) for (const each of detached) this.detach(this.byNumber.get(each));
    for (const update of updates) {
      const summary = this.summaryOf(update.summary);
      summary.update(update);
      for (const [number, source] of update.attached) asking.add(this.attach(number, source, summary));
      if (update.widened) for (const attachment of summary.attachments) asking.add(attachment);
    }
    for (const { summary } of updates)
      if (this.summaries.get(summary)?.attachments.size === 0) this.summaries.delete(summary);
    if (digest !== undefined && digest !== this.digest()) this.reject();
    else this.awaitUpstream([...asking].flatMap(({ downlink }) => downlink ?? []));
  }

  private reject(): void {
    this.clear();
    const message: ResendMessage = { t: 'resend', version: this.version };
    this.mesh.send(this.peer, message);
  }

  private summaryOf(id: number): ChildSummary {
    const summary = this.summaries.get(id) ?? new ChildSummary(this.host.nextSerial());
    this.summaries.set(id, summary);
    return summary;
  }

  private attach(number: number, source: string, summary: ChildSummary): Attachment {
    const attachment = this.byNumber.get(number) ?? { number, source, summary, downlink: undefined };
    if ((this.bySource.get(source) ?? attachment) !== attachment || attachment.source !== source)
      throw new Error('a report attaches a tree twice');
    if (this.byNumber.size > 2 * MAX_SOURCES) throw new Error('a report attaches too many trees');
    attachment.summary.attachments.delete(attachment);
    attachment.summary = summary;
    summary.attachments.add(attachment);
    this.byNumber.set(number, attachment);
    this.bySource.set(source, attachment);
    const tree = this.host.trees.get(source);
    if (attachment.downlink?.current) tree?.setChild(attachment.downlink);
    else if (tree !== undefined) this.connect(attachment, tree);
    return attachment;
  }

  private connect(attachment: Attachment, tree: TreeNode): Downlink {
    attachment.downlink = new Downlink(tree, this, attachment);
    tree.setChild(attachment.downlink);
    return attachment.downlink;
  }

  private detach(attachment: Attachment | undefined): void {
    if (attachment === undefined) return;
    attachment.summary.attachments.delete(attachment);
    this.byNumber.delete(attachment.number);
    this.bySource.delete(attachment.source);
    attachment.downlink?.tree.removeChild(this.peer.id);
  }

  /** A silent tree does not hold up the others. Any that is late does so until the next `acknowledge`. */
  private awaitUpstream(downlinks: readonly Downlink[]): void {
    const unacknowledged = new Set(downlinks.filter(({ tree }) => !tree.silent));
    const report: OpenReport = { version: this.version, unacknowledged };
    for (const downlink of downlinks)
      if (downlink.tree.uplink === undefined) downlink.awaitUpstream(report, 0);
    if (downlinks.every(({ tree }) => tree.uplink === undefined)) return;
    this.host.reporter.whenReported((version) => {
      for (const downlink of downlinks) {
        const { uplink } = downlink.tree;
        if (uplink !== undefined) downlink.awaitUpstream(report, uplink.requiredVersion(version));
      }
    });
  }

  private digest(): number {
    let digest = 0;
    for (const { number, source, summary, downlink } of this.byNumber.values()) {
      if (downlink?.current !== false && summary.intact)
        digest = addAttachment(digest, number, source, summary.digest);
    }
    return digest;
  }
}
