import { MAX_REGIONS } from '../log/record-batch.js';
import type { Region } from '../summary/region.js';
import { SummaryCopy } from '../summary/summary-copy.js';
import type { Attachment } from './child-link.js';
import type { SummaryUpdate } from './report.js';
import type { SubtreeSummary, SummaryPart } from './subtree-summary.js';

/** The copy of one summary of a child, shared by all the trees that the child uses it for. */
export class ChildSummary implements SummaryPart {
  readonly wanted = new SummaryCopy(MAX_REGIONS);
  /** Of the copy as the child's last update left it. */
  digest = 0;
  readonly dependents = new Set<SubtreeSummary>();
  readonly attachments = new Set<Attachment>();

  /** @param serial Unique on this broker. */
  constructor(readonly serial: number) {}

  get intact(): boolean {
    return this.wanted.digest === this.digest;
  }

  regions(): Region[] {
    return this.wanted.regions();
  }

  update({ added, removed }: SummaryUpdate): void {
    if (added.length + removed.length === 0) return;
    const delta = this.wanted.change(
      added,
      removed.map(({ id }) => id),
    );
    this.digest = this.wanted.digest;
    for (const dependent of this.dependents) dependent.apply(delta);
  }
}
