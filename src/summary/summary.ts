import type { EventBlock } from '../match/event-block.js';
import { type Cluster, Input } from './cluster.js';
import { Cover } from './cover.js';
import { DeadSample } from './dead-sample.js';
import { InputTable } from './input-table.js';
import type { SummaryDelta } from './ledger.js';
import { type Region, sweep } from './region.js';
import { Regrouping } from './regrouping.js';
import { Scale } from './scale.js';

/** Up to this many clusters are searched one by one, with no scale, unless they must merge. */
const FEW = 32;
/** Regions that a scale is built from: this many inputs at random, and as many spread over the output. */
const SCALE_SAMPLE = 256;
/** The work of one tidy, in members moved. Placing one piece counts as `PIECE_WORK` of them. */
const TIDY_WORK = 8192;
const PIECE_WORK = 16;
/** A cluster is regrouped into this many pieces, or more where the budget has room. */
const PIECES = 32;
const MAX_PIECES = 512;
/** A cluster that has changed at all is regrouped within this many tidies. */
const PATIENCE = 30;
/** Tidies that look for uses of spare budget after a change. The limit lets a summary come to rest. */
const SPARE_PASSES = 6;
/** A cluster is regrouped when it has lately let this many sampled events through in vain. */
const BLAME = 3;
/** A moving input claims the way of this many further moves, for one tidy more than that. */
const LEAD = 4;

/**
 * At most `budget` regions that together contain every event of every input.
 *
 * Each input belongs to one cluster, whose region contains it. An add that no cluster contains makes
 * a new one, and the cheapest two merge if that breaks the budget. Everything else is lazy: `tidy`
 * breaks up clusters that have lost members or drawn unwanted events, and merges the pieces afresh.
 */
export class Summary {
  /** Absent until the first add. */
  private state: { readonly inputs: InputTable; readonly cover: Cover } | undefined;
  /** A regrouping that was too large for one tidy. */
  private unfinished: Regrouping | undefined;
  /** False only if `tidy` has nothing to do. */
  private untidy = false;
  /** False only if every cluster has members. */
  private vacated = false;
  private sparePasses = 0;
  /** Falls with each add. At zero the scale no longer describes the inputs. */
  private scaleLife = 0;
  /** Inputs that stand for where others are heading, by age in tidies. At most `budget` of each age. */
  private leads: Region[][] | undefined;

  constructor(private readonly budget: number) {
    if (!Number.isInteger(budget) || budget < 1) {
      throw new RangeError(`A summary's budget must be a whole number of regions, 1 or more, not ${budget}`);
    }
  }

  /** The output may hold events that it did not at the last `take`, so the change must be sent now. */
  get widened(): boolean {
    const cover = this.state?.cover;
    return cover?.grown === true && cover.ledger.hasAdditions;
  }

  /** `take` would return something. */
  get changed(): boolean {
    return this.state?.cover.ledger.changed ?? false;
  }

  /** Of the output as of the last `take`. Zero when that is empty. */
  get digest(): number {
    return this.state?.cover.ledger.digest ?? 0;
  }

  /** The output as of the last `take`. */
  regions(): Region[] {
    return this.state?.cover.ledger.regions() ?? [];
  }

  /** The net change of the output since the last call. */
  take(): SummaryDelta {
    if (!this.state) return { added: [], removed: [] };
    this.state.cover.grown = false;
    return this.state.cover.ledger.take();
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
    const input = new Input(region);
    inputs.insert(input);
    this.scaleLife--;
    if (cover.clusters.length === this.budget) this.dropVacant(cover);
    const full = cover.clusters.length === this.budget;
    if (!cover.admit(input, full)) return;
    if (full) {
      this.disturb();
      // However many inputs there are, some thousands that did not fit are reason for a new scale.
      this.scaleLife -= inputs.size / (16 * Math.max(this.budget, SCALE_SAMPLE));
      if (this.scaleLife <= 0) this.rescale(inputs, cover);
    }
    this.fit(inputs, cover, 1);
  }

  /** Widens ahead of an input that moves, so that its next moves are covered. Call it before the add. */
  anticipate(from: Region, to: Region): void {
    if (this.state?.cover.hostOf(to)) return;
    const lead = sweep(from, to, LEAD);
    this.leads ??= [[]];
    if (!lead || this.leads[0].length >= this.budget) return;
    this.leads[0].push(lead);
    this.add(lead);
  }

  /** Never changes the output by itself. A region that is not an input is ignored. */
  remove(region: Region): void {
    const input = this.state?.inputs.find(region);
    if (!input?.cluster || --input.references > 0) return;
    const { cluster } = input;
    // The head's going may free any amount of space, so it counts as a change of every member.
    if (cluster.head === input) cluster.changes += cluster.members.length;
    else cluster.changes++;
    cluster.release(input);
    this.state?.inputs.delete(input);
    this.vacated ||= cluster.members.length === 0;
    this.disturb();
  }

  /** Notes events that the output let through and nobody wanted. `tidy` acts on them. */
  learn(block: EventBlock, deadRows: readonly number[]): void {
    const cover = this.state?.cover;
    if (!cover?.scale || deadRows.length === 0) return;
    // With room to spare, the summary is as tight as its inputs allow, or soon will be.
    if (!cover.unwanted && 2 * cover.clusters.length <= this.budget) return;
    cover.unwanted ??= new DeadSample();
    cover.unwanted.record(block, deadRows, cover);
    this.untidy = true;
  }

  /**
   * Shrinks, regroups and learns, with bounded work. Meant to be run about once a second. It yields between
   * small steps, and may be used in any way before it goes on.
   */
  *compact(): Generator<void> {
    if (this.leads && this.leads.unshift([]) > LEAD + 1)
      for (const lead of this.leads.pop() ?? []) this.remove(lead);
    if (!this.untidy || !this.state) return;
    const { inputs, cover } = this.state;
    let work = TIDY_WORK;
    if (this.unfinished) {
      work -= this.advance(this.unfinished, work);
      if (this.unfinished) return;
      this.fit(inputs, cover, 0);
    }
    this.dropVacant(cover);
    if (cover.unwanted?.assignBlame(cover)) yield* cover.reprice();

    const due = this.dueClusters(inputs, cover);
    for (const cluster of due) {
      // An earlier regrouping may have swallowed it, or made it exact.
      if (cluster.members.length === 0 || cluster.head) continue;
      if (work < TIDY_WORK / 2 && cluster.members.length >= work) break;
      const room = this.budget - cover.clusters.length + 1;
      work -= this.advance(
        new Regrouping(cover, cluster, Math.min(Math.max(PIECES, room), MAX_PIECES)),
        work,
      );
      if (this.unfinished) break;
      this.fit(inputs, cover, 0);
      yield;
    }

    if (cover.scale && inputs.size <= Math.min(FEW, this.budget) && due.length === 0)
      cover.rescale(undefined);
    this.untidy = due.length > 0 || cover.clusters.some(({ head, changes }) => !head && changes > 0);
  }

  private disturb(): void {
    this.untidy = true;
    this.sparePasses = SPARE_PASSES;
  }

  /** Restores the budget. A merge that an add forces counts as a change: it had little to go on. */
  private fit(inputs: InputTable, cover: Cover, changes: number): void {
    if (cover.clusters.length <= Math.min(FEW, this.budget)) return;
    if (!cover.scale || this.scaleLife <= 0) this.rescale(inputs, cover);
    while (cover.clusters.length > this.budget) cover.mergeCheapest().changes += changes;
  }

  private rescale(inputs: InputTable, cover: Cover): void {
    const sample = new Set(inputs.sample(SCALE_SAMPLE));
    // Members of clusters bring in the attributes that only a few inputs name.
    const stride = Math.ceil(cover.clusters.length / SCALE_SAMPLE);
    cover.clusters.forEach(({ members }, i) => {
      if (i % stride === 0 && members.length > 0) sample.add(members[0].region);
    });
    cover.rescale(new Scale([...sample], inputs.size));
    this.scaleLife = Math.max(inputs.size, FEW);
  }

  private dropVacant(cover: Cover): void {
    // A cluster that is being regrouped may look vacant while it covers the pieces.
    if (!this.vacated || this.unfinished) return;
    this.vacated = false;
    for (const cluster of cover.clusters.filter(({ members }) => members.length === 0))
      cover.withdraw(cluster);
  }

  /** The clusters to regroup now, most deserving first. */
  private dueClusters(inputs: InputTable, cover: Cover): Cluster[] {
    const spare =
      inputs.size <= this.budget || (this.sparePasses > 0 && cover.clusters.length < 0.9 * this.budget);
    this.sparePasses = Math.max(0, this.sparePasses - 1);
    const due: Cluster[] = [];
    for (const cluster of cover.clusters) {
      if (cluster.head) continue;
      const { length } = cluster.members;
      if (cluster.changes > 0) cluster.wear += Math.max(cluster.changes / length, 1 / PATIENCE);
      if (spare || cluster.wear >= 1 || cluster.blame >= BLAME) due.push(cluster);
    }
    return due.sort(
      (a, b) => b.blame - a.blame || b.wear - a.wear || b.footprint.volume - a.footprint.volume,
    );
  }

  /** Does at most about `limit` work on a regrouping, and returns how much. */
  private advance(regrouping: Regrouping, limit: number): number {
    const moved = regrouping.step(limit);
    this.unfinished = regrouping.drained ? undefined : regrouping;
    return this.unfinished ? moved : moved + PIECE_WORK * regrouping.finish();
  }
}
