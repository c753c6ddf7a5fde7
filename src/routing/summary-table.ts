import { listFor } from '../core/collect.js';
import type { SubtreeSummary } from './subtree-summary.js';
import type { TreeNode } from './tree-node.js';

/** The summaries of the trees in which this broker is a relay: one for each distinct set of children's summaries. */
export class SummaryTable {
  private readonly byKey = new Map<string, SubtreeSummary>();

  constructor(
    private readonly localOf: (stream: string) => SubtreeSummary,
    private readonly create: () => SubtreeSummary,
  ) {}

  get all(): Iterable<SubtreeSummary> {
    return this.byKey.values();
  }

  /** Gives each tree the summary for the children that it has now. */
  assign(trees: readonly TreeNode[]): void {
    const groups = new Map<string, TreeNode[]>();
    for (const tree of trees) {
      const ids = [...tree.downlinks.values()].map(({ summary }) => summary.serial);
      if (ids.length === 0) this.move(tree, this.localOf(tree.info.stream));
      else listFor(groups, `${ids.sort()} ${tree.info.stream}`).push(tree);
    }
    for (const [key, group] of groups) {
      const subtree = this.byKey.get(key) ?? this.build(key, group);
      for (const tree of group) this.move(tree, subtree);
    }
  }

  /** Without `to`, the tree is over. */
  move(tree: TreeNode, to?: SubtreeSummary): void {
    const { uplink } = tree;
    if (uplink === undefined || uplink.subtree === to) return;
    const from = uplink.subtree;
    uplink.subtree = to;
    to?.trees.add(tree);
    from?.trees.delete(tree);
    if (from?.trees.size === 0 && this.byKey.delete(from.key)) from.setParts([]);
  }

  /** A summary whose trees all change alike is kept, so that their parents get a delta and not all of it. */
  private build(key: string, group: readonly TreeNode[]): SubtreeSummary {
    const [{ info, uplink, downlinks }] = group;
    const old = uplink?.subtree;
    const together = group.filter((tree) => tree.uplink?.subtree === old).length === old?.trees.size;
    const subtree = together && this.byKey.delete(old.key) ? old : this.create();
    subtree.key = key;
    subtree.setParts([this.localOf(info.stream), ...[...downlinks.values()].map(({ summary }) => summary)]);
    this.byKey.set(key, subtree);
    return subtree;
  }
}
