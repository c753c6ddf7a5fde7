import { coalesced } from '../core/clock.js';
import type { Filter } from '../filter/box.js';
import type { RecordBatch } from '../log/record-batch.js';
import type { MeshContext } from '../overlay/context.js';
import { encodeDelta } from '../summary/delta.js';
import { regionsOf } from '../summary/region.js';
import { Summary } from '../summary/summary.js';
import type { TreeNode } from './tree-node.js';

/** Filters summarised in one step, beyond those added since the last. */
const BACKLOG_STEP = 2000;

/** One subscription, as routing sees it. Told apart by identity. */
export interface SubscriptionFilter {
  readonly filter: Filter;
}

interface Activation {
  readonly needs: Map<TreeNode, number>;
  readonly deadline: number;
  readonly tasks: (() => void)[];
}

/**
 * What this broker's own subscribers want of one stream, and when every tree has acknowledged it. A task of `whenActive`
 * runs only after the trees have stopped trusting segments that an older summary pruned.
 */
export class Interest {
  /** The trees of this stream whose source is another broker. */
  private readonly trees = new Set<TreeNode>();
  private readonly summary: Summary;
  /** Not summarised yet. With no tree to report to, it stays here and costs nothing more. */
  private readonly backlog = new Set<SubscriptionFilter>();
  private filterCount = 0;
  private addedSinceStep = 0;
  private tasks: (() => void)[] = [];
  private readonly activations: Activation[] = [];
  private readonly schedule: () => void;

  constructor(private readonly context: MeshContext) {
    this.summary = new Summary(context.limits.summaryBoxes);
    this.schedule = coalesced(context.clock, () => this.step());
  }

  /** The summary has every filter. A tree does not attach before that. */
  get complete(): boolean {
    return this.backlog.size === 0;
  }

  get unused(): boolean {
    return this.filterCount === 0 && this.trees.size === 0;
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
        for (const [i, region] of after.entries()) this.summary.widenAhead(before[i], region);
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
    tree.applyDelta({ added: this.summary.regions(), removed: [] });
    this.schedule();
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

  learn(batch: RecordBatch, deadRows: readonly number[]): void {
    if (this.filterCount > 0) this.summary.recordDeadEnds(batch.events, deadRows);
  }

  *compact(): Generator<void> {
    for (const _ of this.summary.compact()) {
      if (this.summary.changed) this.schedule();
      yield;
    }
    if (this.summary.changed) this.schedule();
  }

  /** Runs the tasks whose versions are acknowledged. A silent or late tree is left to replay. */
  activate(): void {
    while (this.activations.length > 0) {
      const { needs, deadline, tasks } = this.activations[0];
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
    const delta = this.summary.take();
    for (const tree of this.trees) tree.applyDelta(delta);
    if (this.tasks.length === 0) return;
    const needs = new Map([...this.trees].map((tree) => [tree, tree.uplink?.requiredVersion() ?? 0]));
    const deadline = this.context.clock.now() + this.context.timers.activation;
    this.activations.push({ needs, deadline, tasks: this.tasks });
    this.tasks = [];
    this.activate();
  }
}
