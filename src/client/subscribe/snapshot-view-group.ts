import type { TrackedView } from './live-view.js';
import { ViewGroup } from './view-group.js';

/**
 * The views of one stream that show only the present: conflated ones and aggregates. They skip changes by design, so
 * a new connection gives each a snapshot, and that is no gap.
 */
export class SnapshotViewGroup extends ViewGroup {
  override readonly resumeField: string = '';

  override get resumable(): boolean {
    return this.restoring.size === 0;
  }

  override answered(view: TrackedView, confirmed: boolean): void {
    view.interrupted = false;
    super.answered(view, confirmed);
  }
}
