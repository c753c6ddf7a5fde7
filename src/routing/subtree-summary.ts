import type { SummaryDelta } from '../summary/delta-tracker.js';
import type { Region } from '../summary/region.js';
import type { Summary } from '../summary/summary.js';
import type { ReportedSummary } from './parent-link.js';
import type { TreeNode } from './tree-node.js';

/** What a subtree's summary is made from: the local subscribers' summary, or the copy of a child's. */
export interface SummaryPart {
  regions(): Region[];
  /** The summaries that must be given each of its deltas. */
  readonly dependents: Set<SubtreeSummary>;
}

/**
 * What this broker and its subtree want of one stream. All the trees whose children have reported the same
 * summaries share one, and those with no child use that of the local subscribers.
 */
export class SubtreeSummary implements SummaryPart {
  readonly dependents = new Set<SubtreeSummary>();
  readonly trees = new Set<TreeNode>();
  /** One for each parent of those trees. */
  readonly reported = new Set<ReportedSummary>();
  /** Names its parts, in the `SummaryTable`. Empty for the summary of the local subscribers. */
  key = '';
  private parts = new Set<SummaryPart>();

  constructor(
    readonly summary: Summary,
    /** It may have something to report. */
    private readonly changed: (summary: SubtreeSummary) => void,
  ) {}

  regions(): Region[] {
    return this.summary.regions();
  }

  setParts(parts: readonly SummaryPart[]): void {
    const before = this.parts;
    this.parts = new Set(parts);
    for (const part of parts) {
      if (before.delete(part)) continue;
      part.dependents.add(this);
      this.apply({ added: part.regions(), removed: [] });
    }
    for (const part of before) {
      part.dependents.delete(this);
      if (parts.length > 0) this.apply({ added: [], removed: part.regions() });
    }
  }

  /** Takes in a delta of one of its parts. */
  apply({ added, removed }: SummaryDelta): void {
    for (const region of added) this.summary.add(region);
    for (const region of removed) this.summary.remove(region);
    this.changed(this);
  }

  /** Passes what has changed to the summaries that are made from it, and into the next reports. */
  passOn(version: number): void {
    if (!this.summary.changed) return;
    const { widened } = this.summary;
    const delta = this.summary.take();
    for (const dependent of this.dependents) dependent.apply(delta);
    for (const reported of this.reported) reported.change(delta, widened ? version : undefined);
  }
}
