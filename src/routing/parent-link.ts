import { FLUSH_BYTES } from '../overlay/codec.js';
import type { Mesh } from '../overlay/mesh.js';
import type { Peer } from '../overlay/peer.js';
import type { SummaryDelta } from '../summary/delta-tracker.js';
import { addAttachment, encodeReport, type SummaryUpdate } from './report.js';
import type { SubtreeSummary } from './subtree-summary.js';
import type { ReportMessage } from './tree-messages.js';
import type { TreeNode } from './tree-node.js';
import type { Uplink } from './uplink.js';

/** One summary as one parent knows it. Both ends drop it after a report that leaves it without a tree. */
export class ReportedSummary {
  /** The last version that grew it. Whatever is in it now is covered from there on. */
  widenedAt = 0;
  treeCount = 0;

  constructor(
    readonly link: ParentLink,
    readonly id: number,
    readonly subtree: SubtreeSummary,
  ) {}

  /** At most once for each report. */
  change({ added, removed }: SummaryDelta, widenedAt: number | undefined): void {
    Object.assign(this.link.updateOf(this), { added, removed, widened: widenedAt !== undefined });
    this.widenedAt = widenedAt ?? this.widenedAt;
  }
}

/** This broker's side of the link to a parent, for all the trees in which that peer is its parent. */
export class ParentLink {
  /** By attachment. */
  readonly trees = new Map<number, TreeNode>();
  private readonly summaries = new Map<SubtreeSummary, ReportedSummary>();
  /** What the next report will say. */
  private readonly updates = new Map<ReportedSummary, SummaryUpdate>();
  private reports = 0;
  private nextSummary = 0;

  /** @param since No report of this link has a lower version. */
  constructor(
    private readonly mesh: Mesh,
    readonly peer: Peer,
    readonly since: number,
  ) {}

  updateOf(reported: ReportedSummary): SummaryUpdate {
    let update = this.updates.get(reported);
    if (update === undefined) {
      update = { summary: reported.id, widened: false, added: [], removed: [], attached: [], detached: [] };
      this.updates.set(reported, update);
    }
    return update;
  }

  /** Attaches a tree, or gives an attached one another summary. The summary's delta must have been passed on. */
  attach(tree: TreeNode, uplink: Uplink, subtree: SubtreeSummary): void {
    if (uplink.reported !== undefined) this.leave(uplink.reported);
    let reported = this.summaries.get(subtree);
    if (reported === undefined) {
      reported = new ReportedSummary(this, this.nextSummary++, subtree);
      this.summaries.set(subtree, reported);
      subtree.reported.add(reported);
      this.updateOf(reported).added = subtree.regions();
    }
    reported.treeCount++;
    uplink.reported = reported;
    this.trees.set(uplink.attachment, tree);
    this.updateOf(reported).attached.push([uplink.attachment, tree.info.id]);
  }

  detach(uplink: Uplink, reported: ReportedSummary): void {
    this.leave(reported).detached.push(uplink.attachment);
    this.trees.delete(uplink.attachment);
    uplink.reported = undefined;
  }

  /** Sends what there is to say. With `check`, the parent also gets a digest of what it should then hold. */
  send(version: number, check: boolean): void {
    if (this.updates.size === 0 && !check) return;
    for (const [reported, update] of this.updates) {
      if (reported.treeCount > 0) continue;
      Object.assign(update, { added: [], removed: [], widened: false });
      this.summaries.delete(reported.subtree);
      reported.subtree.reported.delete(reported);
    }
    const updates = [...this.updates.values()];
    this.updates.clear();
    const bytes = encodeReport({
      number: this.reports++,
      version,
      updates,
      digest: check ? this.digest() : undefined,
    });
    for (let at = 0; at < bytes.length; at += FLUSH_BYTES) {
      const message: ReportMessage = { t: 'report', b: bytes.subarray(at, at + FLUSH_BYTES) };
      if (at + FLUSH_BYTES < bytes.length) message.more = true;
      this.mesh.send(this.peer, message);
    }
  }

  /** The parent has lost what it was told. Every tree must attach again, on a new `ParentLink`. */
  close(): void {
    for (const [subtree, reported] of this.summaries) subtree.reported.delete(reported);
    for (const tree of this.trees.values()) tree.detached();
  }

  private leave(reported: ReportedSummary): SummaryUpdate {
    reported.treeCount--;
    return this.updateOf(reported);
  }

  private digest(): number {
    let digest = 0;
    for (const [attachment, { info, uplink }] of this.trees)
      digest = addAttachment(digest, attachment, info.id, uplink?.subtree?.summary.digest ?? 0);
    return digest;
  }
}
