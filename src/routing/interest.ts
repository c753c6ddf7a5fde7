import { coalesced } from '../core/clock.js';
import type { Filter } from '../filter/box.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { MeshContext } from '../overlay/context.js';
import { encodeDelta } from '../summary/delta.js';
import { regionsOf } from '../summary/region.js';
import type { Summary } from '../summary/summary.js';
import { PanReach } from './pan-reach.js';
import type { TreeReporter } from './reporter.js';
import type { SubtreeSummary } from './subtree-summary.js';
import type { TreeNode } from './tree-node.js';

/** Filters summarised in one step, beyond those added since the last. */
const BACKLOG_STEP = 2000;

/** One subscription, as routing sees it. Told apart by identity. */
export interface SubscriptionFilter {
  readonly filter: Filter;
}

interface Activation {
  /** Absent until the filters have been reported. */
  needs: Map<TreeNode, number> | undefined;
  readonly deadline: number;
  readonly tasks: (() => void)[];
}

/**
 * What this broker's own subscribers want of one stream, and when every tree has acknowledged it. A task of `whenActive`
 * runs only after the trees have stopped trusting segments that an older summary pruned.
 */
export class Interest {
  /** The summary of the local subscribers, which is also that of every tree with no child. */
  readonly local: SubtreeSummary;
  /** The trees of this stream whose source is another broker. */
  private readonly trees = new Set<TreeNode>();
  private readonly summary: Summary;
  /** Not summarised yet. With no tree to report to, it stays here and costs nothing more. */
  private readonly backlog = new Set<SubscriptionFilter>();
  private readonly reach = new PanReach();
  private filterCount = 0;
  private addedSinceStep = 0;
  private tasks: (() => void)[] = [];
  private readonly activations: Activation[] = [];
  private readonly schedule: () => void;

  constructor(
    private readonly context: MeshContext,
    private readonly reporter: TreeReporter,
  ) {
    this.local = reporter.newSummary();
    this.summary = this.local.summary;
    this.schedule = coalesced(context.clock, () => this.step());
  }

  /** The summary has every filter. A tree does not attach before that. */
  get complete(): boolean {
    return this.backlog.size === 0;
  }

  get unused(): boolean {
    return this.filterCount === 0 && this.trees.size === 0 && this.activations.length === 0;
  }

  /** A filter that `replaces` an overlapping one is taken to be a pan, and the summary widens ahead of it. */
  add(subscription: SubscriptionFilter, replaces?: SubscriptionFilter): void {
    this.backlog.add(subscription);
    this.filterCount++;
    if (this.trees.size === 0) return;
    if (replaces !== undefined) {
      const before = regionsOf(replaces.filter);
      const after = regionsOf(subscription.filter);
      if (before.length === after.length)
        for (const [i, region] of after.entries())
          if (this.summary.widenAhead(before[i], region, this.reach.moves))
            this.reach.widened(this.trees.size);
    }
    this.addedSinceStep++;
    this.schedule();
  }

  remove(subscription: SubscriptionFilter): void {
    this.filterCount--;
    if (this.backlog.delete(subscription)) return;
    for (const region of regionsOf(subscription.filter)) this.summary.remove(region);
  }

  /** Runs the task once every live tree has acknowledged every filter added so far. Tasks run in order. */
  whenActive(task: () => void): void {
    if (this.trees.size === 0 && this.tasks.length === 0 && this.activations.length === 0) {
      task();
      return;
    }
    this.tasks.push(task);
    this.schedule();
  }

  attach(tree: TreeNode): void {
    this.trees.add(tree);
    if (!this.complete) this.schedule();
  }

  detach(tree: TreeNode): void {
    this.trees.delete(tree);
    this.activate();
  }

  /** The summary as a filter for replay, or nothing if it cannot be had at once. */
  encode(): Uint8Array | undefined {
    if (!this.complete || this.summary.widened) return undefined;
    return encodeDelta({ added: this.summary.regions(), removed: [] });
  }

  /** Takes note of events that came down a tree and matched nobody. */
  learn(tree: TreeNode, batch: RecordBatch, deadRows: readonly number[]): void {
    if (batch.radius !== undefined) return;
    this.reach.wasted(deadRows.length);
    for (const { summary } of new Set([this.local, tree.uplink?.subtree ?? this.local])) {
      summary.countDeadEnds(deadRows.length);
      // A keyed event may have come for the value that it replaces, which says nothing about its own.
      if (batch.keyed?.previous === undefined) summary.recordDeadEnds(batch.events, deadRows);
    }
  }

  /** To be run about once a second. */
  *compact(): Generator<void> {
    this.reach.adjust();
    this.summary.limitMargins(2 * this.reach.moves);
    yield* this.summary.compact();
  }

  /** Runs the tasks whose versions are acknowledged. A silent or late tree is left to replay. */
  activate(): void {
    while (this.activations.length > 0) {
      const { needs, deadline, tasks } = this.activations[0];
      if (needs === undefined) return;
      const pending = (tree: TreeNode, version: number): boolean =>
        this.trees.has(tree) && !tree.silent && (tree.uplink?.ackedVersion ?? version) < version;
      if (this.context.clock.now() < deadline)
        for (const [tree, version] of needs) if (pending(tree, version)) return;
      this.activations.shift();
      for (const [tree, version] of needs) tree.minVersion = Math.max(tree.minVersion, version);
      for (const task of tasks) task();
    }
  }

  private step(): void {
    let allowance = this.trees.size === 0 ? 0 : BACKLOG_STEP + this.addedSinceStep;
    this.addedSinceStep = 0;
    for (const subscription of this.backlog) {
      if (allowance-- === 0) break;
      this.backlog.delete(subscription);
      for (const region of regionsOf(subscription.filter)) this.summary.add(region);
    }
    if (this.trees.size > 0 && !this.complete) {
      this.schedule();
      return;
    }
    this.reporter.markSummary(this.local);
    for (const tree of this.trees) if (tree.uplink?.subtree === undefined) this.reporter.markTree(tree);
    if (this.tasks.length === 0) return;
    const deadline = this.context.clock.now() + this.context.timers.activation;
    const activation: Activation = { needs: undefined, deadline, tasks: this.tasks };
    this.activations.push(activation);
    this.tasks = [];
    this.reporter.whenReported((version) => {
      activation.needs = new Map(
        [...this.trees].map((tree) => [tree, tree.uplink?.requiredVersion(version) ?? 0]),
      );
      this.activate();
    });
  }
}
