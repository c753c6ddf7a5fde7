import type { EventBlock } from '../match/event-block.js';
import { SummaryBudget } from './budget.js';
import { type Cluster, SummaryInput } from './cluster.js';
import { ClusterSplit } from './cluster-split.js';
import { Cover } from './cover.js';
import { DeadEndSample } from './dead-end-sample.js';
import type { SummaryDelta } from './delta-tracker.js';
import { InputTable } from './input-table.js';
import { Margins } from './margins.js';
import type { Region } from './region.js';
import { Scale } from './scale.js';

/** Up to this many clusters are searched one by one, with no scale, unless they must merge. */
const MAX_UNSCALED = 32;
/** Regions that a scale is built from: this many inputs at random, and as many spread over the output. */
const SCALE_SAMPLE = 256;
/** The work of one compaction, in members moved. Placing one piece counts as `PIECE_WORK` of them. */
const COMPACTION_WORK = 8192;
const PIECE_WORK = 16;
/** A cluster is split into this many pieces, or more where the budget has room. */
const PIECES = 32;
const MAX_PIECES = 512;
/** A cluster with any edit is split within this many compactions. */
const MAX_SPLIT_DELAY = 30;
/** Compactions that look for uses of spare budget after an edit. Limited, so that deltas stop. */
const SPARE_PASSES = 6;
/** With this share of its budget spent, a summary counts as full. */
const FULL = 0.9;
/** A cluster is split when it has lately let through this many sampled events that matched nobody. */
const DEAD_ENDS_TO_SPLIT = 3;

/**
 * At most `budget` regions that together contain every event of every input.
 *
 * Each input belongs to one cluster, whose region contains it. An add that no cluster contains makes
 * a new one, and the cheapest two merge if that breaks the budget. The rest waits for `compact`,
 * which splits clusters that have lost members or let unwanted events through, and merges the pieces afresh.
 */
export class Summary {
  private readonly allowance: SummaryBudget;
  /** Absent until the first add. */
  private state: { readonly inputs: InputTable; readonly cover: Cover } | undefined;
  /** A split that was too large for one compaction. */
  private unfinished: ClusterSplit | undefined;
  /** False only if `compact` has nothing to do. */
  private dirty = false;
  /** False only if every cluster has members. */
  private mayHaveEmpty = false;
  private sparePasses = 0;
  /** Falls with each add. At zero the scale no longer describes the inputs. */
  private addsUntilRescale = 0;
  /** Absent until an input moves. */
  private margins: Margins | undefined;

  /** The budget follows the traffic, from `least` regions up to `most`. */
  constructor(least: number, most = least) {
    this.allowance = new SummaryBudget(least, most);
  }

  get budget(): number {
    return this.allowance.regions;
  }

  /** The output may hold events that it did not at the last `take`, so the delta must be sent now. */
  get widened(): boolean {
    const cover = this.state?.cover;
    return cover?.grown === true && cover.output.hasAdditions;
  }

  /** `take` would return something. */
  get changed(): boolean {
    return this.state?.cover.output.changed ?? false;
  }

  /** Of the output as of the last `take`. Zero when that is empty. */
  get digest(): number {
    return this.state?.cover.output.digest ?? 0;
  }

  /** The output as of the last `take`. */
  regions(): Region[] {
    return this.state?.cover.output.regions() ?? [];
  }

  /** The net delta of the output since the last call. */
  take(): SummaryDelta {
    if (!this.state) return { added: [], removed: [] };
    this.state.cover.grown = false;
    return this.state.cover.output.take();
  }

  /** Inputs are counted: a region added twice must be removed twice. */
  add(region: Region): void {
    this.state ??= { inputs: new InputTable(), cover: new Cover() };
    const { inputs, cover } = this.state;
    const known = inputs.find(region);
    if (known) {
      known.references++;
      return;
    }
    const input = new SummaryInput(region);
    inputs.insert(input);
    this.addsUntilRescale--;
    if (cover.clusters.length === this.budget) this.dropEmpty(cover);
    const full = cover.clusters.length === this.budget;
    if (!cover.add(input, full)) return;
    if (full) {
      this.markDirty();
      // However many inputs there are, some thousands that did not fit are reason for a new scale.
      this.addsUntilRescale -= inputs.size / (16 * Math.max(this.budget, SCALE_SAMPLE));
      if (this.addsUntilRescale <= 0) this.rescale(inputs, cover);
    }
    this.enforceBudget(inputs, cover, 1);
  }

  /**
   * Widens ahead of an input that moves, so that about this many more moves are covered. Call it before the
   * add. False if the output held the input already, or if it has jumped.
   */
  widenAhead(from: Region, to: Region, moves: number): boolean {
    this.margins ??= new Margins(this, this.budget);
    if (this.margins.follow(from, to) || this.state?.cover.clusterContaining(to)) return false;
    return this.margins.add(from, to, moves);
  }

  /** Gives up the widenings that were made for more moves than this. */
  limitMargins(moves: number): void {
    this.margins?.limit(moves);
  }

  /** Never changes the output by itself. A region that is not an input is ignored. */
  remove(region: Region): void {
    const input = this.state?.inputs.find(region);
    if (!input?.cluster || --input.references > 0) return;
    const { cluster } = input;
    // Removing the exact member may free any amount of space, so it counts as an edit of every member.
    if (cluster.exactMember === input) cluster.edits += cluster.members.length;
    else cluster.edits++;
    cluster.remove(input);
    this.state?.inputs.delete(input);
    this.mayHaveEmpty ||= cluster.members.length === 0;
    this.markDirty();
  }

  /** Counts events that the output let through and nobody wanted, toward a larger budget. */
  countDeadEnds(count: number): void {
    const { state, budget } = this;
    if (state && state.inputs.size > budget && state.cover.clusters.length >= FULL * budget)
      this.allowance.record(count);
  }

  /** Samples such events, so that `compact` spends the budget on keeping their like out. */
  recordDeadEnds(block: EventBlock, deadRows: readonly number[]): void {
    const cover = this.state?.cover;
    if (!cover?.scale || deadRows.length === 0) return;
    // With room to spare, the summary is as tight as its inputs allow, or soon will be.
    if (!cover.unwanted && 2 * cover.clusters.length <= this.budget) return;
    cover.unwanted ??= new DeadEndSample();
    cover.unwanted.record(block, deadRows, cover);
    this.dirty = true;
  }

  /**
   * Drops empty clusters and splits loose ones, with bounded work. Meant to be run about once a second. It
   * yields between small steps, and the summary may be used in any way between them.
   */
  *compact(): Generator<void> {
    this.margins?.age();
    if (!this.unfinished) this.adjustBudget();
    if (!this.dirty || !this.state) return;
    const { inputs, cover } = this.state;
    let work = COMPACTION_WORK;
    if (this.unfinished) {
      work -= this.advance(this.unfinished, work);
      if (this.unfinished) return;
      this.enforceBudget(inputs, cover, 0);
    }
    this.dropEmpty(cover);
    if (cover.unwanted?.countAgainstClusters(cover)) yield* cover.updateCosts();

    const due = this.dueClusters(inputs, cover);
    for (const cluster of due) {
      // An earlier split may have absorbed it, or made it exact.
      if (cluster.members.length === 0 || cluster.exactMember) continue;
      if (work < COMPACTION_WORK / 2 && cluster.members.length >= work) break;
      const room = this.budget - cover.clusters.length + 1;
      work -= this.advance(
        new ClusterSplit(cover, cluster, Math.min(Math.max(PIECES, room), MAX_PIECES)),
        work,
      );
      if (this.unfinished) break;
      this.enforceBudget(inputs, cover, 0);
      yield;
    }

    if (cover.scale && inputs.size <= Math.min(MAX_UNSCALED, this.budget) && due.length === 0)
      cover.rescale(undefined);
    this.dirty = due.length > 0 || cover.clusters.some(({ exactMember, edits }) => !exactMember && edits > 0);
  }

  private adjustBudget(): void {
    const change = this.allowance.adjust();
    if (change < 0 && this.state) this.enforceBudget(this.state.inputs, this.state.cover, 0);
    if (change <= 0) return;
    this.markDirty();
    this.sparePasses += Math.ceil((change * PIECE_WORK) / COMPACTION_WORK);
  }

  private markDirty(): void {
    this.dirty = true;
    this.sparePasses = Math.max(this.sparePasses, SPARE_PASSES);
  }

  /** Restores the budget. A merge that an add forces counts as an edit, so that compaction reconsiders it. */
  private enforceBudget(inputs: InputTable, cover: Cover, edits: number): void {
    if (cover.clusters.length <= Math.min(MAX_UNSCALED, this.budget)) return;
    if (!cover.scale || this.addsUntilRescale <= 0) this.rescale(inputs, cover);
    while (cover.clusters.length > this.budget) cover.mergeCheapest().edits += edits;
  }

  private rescale(inputs: InputTable, cover: Cover): void {
    const sample = new Set(inputs.sample(SCALE_SAMPLE));
    // Members of clusters bring in the attributes that only a few inputs name.
    const stride = Math.ceil(cover.clusters.length / SCALE_SAMPLE);
    cover.clusters.forEach(({ members }, i) => {
      if (i % stride === 0 && members.length > 0) sample.add(members[0].region);
    });
    cover.rescale(new Scale([...sample], inputs.size));
    this.addsUntilRescale = Math.max(inputs.size, MAX_UNSCALED);
  }

  private dropEmpty(cover: Cover): void {
    // A cluster that is being split may look empty while it covers the pieces.
    if (!this.mayHaveEmpty || this.unfinished) return;
    this.mayHaveEmpty = false;
    for (const cluster of cover.clusters.filter(({ members }) => members.length === 0)) cover.remove(cluster);
  }

  /** The clusters to split now, worst first. */
  private dueClusters(inputs: InputTable, cover: Cover): Cluster[] {
    const spare =
      inputs.size <= this.budget || (this.sparePasses > 0 && cover.clusters.length < FULL * this.budget);
    this.sparePasses = Math.max(0, this.sparePasses - 1);
    const due: Cluster[] = [];
    for (const cluster of cover.clusters) {
      if (cluster.exactMember) continue;
      const { length } = cluster.members;
      if (cluster.edits > 0) cluster.staleness += Math.max(cluster.edits / length, 1 / MAX_SPLIT_DELAY);
      if (spare || cluster.staleness >= 1 || cluster.deadEnds >= DEAD_ENDS_TO_SPLIT) due.push(cluster);
    }
    return due.sort(
      (a, b) => b.deadEnds - a.deadEnds || b.staleness - a.staleness || b.unitBox.volume - a.unitBox.volume,
    );
  }

  /** Does at most about `limit` work on a split, and returns how much. */
  private advance(split: ClusterSplit, limit: number): number {
    const moved = split.step(limit);
    this.unfinished = split.drained ? undefined : split;
    return this.unfinished ? moved : moved + PIECE_WORK * split.finish();
  }
}
