import { coalesced } from '../core/clock.js';
import type { MeshContext } from '../overlay/context.js';
import { type Peer, sameProcess } from '../overlay/peer.js';
import { FIRST_BUDGET } from '../summary/budget.js';
import { Summary } from '../summary/summary.js';
import type { Interest } from './interest.js';
import { ParentLink } from './parent-link.js';
import { SubtreeSummary } from './subtree-summary.js';
import { SummaryTable } from './summary-table.js';
import type { TreeNode } from './tree-node.js';
import type { Uplink } from './uplink.js';

/** Tells this broker's parents what it wants: all that has changed in a tick, in one report for each link. */
export class TreeReporter {
  readonly summaries: SummaryTable;
  /** Of all this broker's summaries. Each round of reports has the next. */
  private version = 0;
  /** Never used twice, so that what a parent says of an earlier attachment is not taken for a later one. */
  private attachments = 0;
  private readonly links = new Map<string, ParentLink>();
  private readonly dirtyTrees = new Set<TreeNode>();
  private readonly dirtySummaries = new Set<SubtreeSummary>();
  private tasks: ((version: number) => void)[] = [];
  private checkDue = false;
  private readonly schedule: () => void;

  constructor(
    private readonly context: MeshContext,
    private readonly interestOf: (stream: string) => Interest,
  ) {
    this.schedule = coalesced(context.clock, () => this.report());
    this.summaries = new SummaryTable(
      (stream) => interestOf(stream).local,
      () => this.newSummary(),
    );
  }

  newSummary(): SubtreeSummary {
    const { summaryBoxes } = this.context.limits;
    return new SubtreeSummary(
      new Summary(Math.min(FIRST_BUDGET, summaryBoxes), summaryBoxes),
      this.markSummary,
    );
  }

  /** The summary may have changed. */
  readonly markSummary = (subtree: SubtreeSummary): void => {
    this.dirtySummaries.add(subtree);
    this.schedule();
  };

  /** The tree's parent or children may have changed. */
  markTree(tree: TreeNode): void {
    this.dirtyTrees.add(tree);
    this.schedule();
  }

  /** Runs a task once all that has changed so far has gone out, with the version that it had. */
  whenReported(task: (version: number) => void): void {
    this.tasks.push(task);
    this.schedule();
  }

  remove(tree: TreeNode): void {
    const { uplink } = tree;
    uplink?.reported?.link.detach(uplink, uplink.reported);
    this.summaries.move(tree);
    this.dirtyTrees.delete(tree);
    this.schedule();
  }

  /** A link with no tree lasts until the next check, which clears whatever the peer still holds. */
  linkTo(peer: Peer): ParentLink {
    let link = this.links.get(peer.id);
    if (link !== undefined && sameProcess(link.peer, peer)) return link;
    link?.close();
    link = new ParentLink(this.context.mesh, peer, this.version);
    this.links.set(peer.id, link);
    return link;
  }

  /** The parent no longer holds what it was told up to this version. */
  reset(peerId: string, version = Number.POSITIVE_INFINITY): void {
    const link = this.links.get(peerId);
    if (link === undefined || version < link.since) return;
    this.links.delete(peerId);
    link.close();
  }

  /** Has every parent compare what it holds with a digest. */
  check(): void {
    this.checkDue = true;
    this.schedule();
  }

  private report(): void {
    const version = ++this.version;
    // A source's tree may have formed.
    if (this.dirtyTrees.size > 0) this.context.stateChanged.notify();
    const trees = [...this.dirtyTrees].filter(
      ({ uplink, formed, info }) =>
        uplink !== undefined &&
        (uplink.subtree !== undefined || (formed && this.interestOf(info.stream).complete)),
    );
    this.dirtyTrees.clear();
    // The local summaries go first, since the others are made from them.
    for (const subtree of this.dirtySummaries) if (subtree.key === '') subtree.passOn(version);
    this.summaries.assign(trees);
    for (const subtree of this.dirtySummaries) subtree.passOn(version);
    this.dirtySummaries.clear();
    for (const tree of trees) this.attach(tree, tree.uplink as Uplink, version);

    const { checkDue, tasks } = this;
    this.checkDue = false;
    this.tasks = [];
    for (const [id, link] of this.links) {
      link.send(version, checkDue);
      if (checkDue && link.trees.size === 0) this.links.delete(id);
    }
    for (const tree of trees) tree.reported();
    for (const task of tasks) task(version);
  }

  private attach(tree: TreeNode, uplink: Uplink, version: number): void {
    const link = uplink.parent && this.linkTo(uplink.parent);
    const { reported, subtree } = uplink;
    if (reported !== undefined && reported.link !== link) reported.link.detach(uplink, reported);
    if (link === undefined || subtree === undefined || uplink.reported?.subtree === subtree) return;
    if (uplink.reported === undefined) uplink.attachment = this.attachments++;
    uplink.attachedAt = version;
    link.attach(tree, uplink, subtree);
  }
}
