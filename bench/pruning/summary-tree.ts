import type { Filter } from '../../src/filter/box.js';
import type { EventBlock } from '../../src/match/event-block.js';
import { encodeDelta } from '../../src/summary/delta.js';
import type { SummaryDelta } from '../../src/summary/delta-tracker.js';
import { regionsOf } from '../../src/summary/region.js';
import { Summary } from '../../src/summary/summary.js';
import { SummaryCopy } from '../../src/summary/summary-copy.js';
import type { Scheme } from './crossings.js';
import type { Tree } from './trees.js';

/** Subscriptions arrive over this many ticks, so that summaries are built piecemeal, as in service. */
const TICKS = 10;
/** Seconds of rest before anything is measured. */
const SETTLING = 5;

interface Node {
  /** Of the broker's own subscriptions. */
  local: Summary;
  /** Of those and of its children's summaries. */
  subtree: Summary;
  /** The parent's copy of `subtree`. */
  copy: SummaryCopy;
}

/** The product's summaries on one source tree, wired as in a broker. */
export class SummaryTree implements Scheme {
  /** Of all the deltas sent so far. */
  bytesSent = 0;
  private readonly nodes: Node[];

  /** `filters[broker]` are that broker's subscriptions. */
  constructor(
    private readonly tree: Tree,
    filters: Filter[][],
    budget: number,
    most = budget,
  ) {
    this.nodes = filters.map(() => ({
      local: new Summary(budget, most),
      subtree: new Summary(budget, most),
      copy: new SummaryCopy(most),
    }));
    for (let tick = 0; tick < TICKS; tick++) {
      filters.forEach((own, broker) => {
        for (let i = (tick + broker) % TICKS; i < own.length; i += TICKS) {
          for (const region of regionsOf(own[i])) this.nodes[broker].local.add(region);
        }
      });
      this.report();
    }
    for (let second = 0; second < SETTLING; second++) this.compact();
  }

  select(broker: number, block: EventBlock, marks: Uint8Array): void {
    this.nodes[broker].copy.select(block, marks);
  }

  learn(broker: number, block: EventBlock, wasted: number[]): void {
    const { local, subtree } = this.nodes[broker];
    for (const summary of [local, subtree]) {
      summary.countDeadEnds(wasted.length);
      summary.recordDeadEnds(block, wasted);
    }
  }

  /** One second's compaction. */
  compact(): void {
    for (const { local, subtree } of this.nodes) {
      Array.from(local.compact());
      Array.from(subtree.compact());
    }
    this.report();
  }

  /** The most regions, and the most encoded bytes, on any one link. */
  largestLink(): { regions: number; bytes: number } {
    const copies = this.nodes.map(({ copy }) => copy);
    return {
      regions: Math.max(...copies.map(({ size }) => size)),
      bytes: Math.max(...copies.map((copy) => encodeDelta({ added: copy.regions(), removed: [] }).length)),
    };
  }

  /** Carries every delta to the source. */
  private report(): void {
    for (const broker of this.tree.upward) {
      const { local, subtree, copy } = this.nodes[broker];
      if (local.changed) feed(subtree, local.take());
      if (!subtree.changed) continue;
      const bytes = encodeDelta(subtree.take());
      this.bytesSent += bytes.length;
      const change = copy.apply(bytes);
      const parent = this.tree.parent[broker];
      if (parent !== this.tree.source) feed(this.nodes[parent].subtree, change);
    }
  }
}

function feed(summary: Summary, { added, removed }: SummaryDelta): void {
  for (const region of added) summary.add(region);
  for (const region of removed) summary.remove(region);
}
