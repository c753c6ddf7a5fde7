import type { Peer } from '../overlay/peer.js';
import type { ReportedSummary } from './parent-link.js';
import type { SubtreeSummary } from './subtree-summary.js';

/** A broker's side of the link to its parent in one tree. Versions only rise, also across parents. */
export class Uplink {
  parent: Peer | undefined;
  /** What this broker and its subtree want. Absent until the tree has formed. */
  subtree: SubtreeSummary | undefined;
  /** That summary on the link to the parent. Absent while the tree is not attached. */
  reported: ReportedSummary | undefined;
  /** The tree's number on that link. */
  attachment = 0;
  /** The version that gave the tree that summary. */
  attachedAt = 0;
  /** The newest version that the parent has acknowledged. */
  ackedVersion = 0;

  /**
   * The version that must be acknowledged before all that is wanted is sure to arrive.
   * @param version The present one, whose reports have just gone out.
   */
  requiredVersion(version: number): number {
    return this.reported === undefined ? version + 1 : Math.max(this.attachedAt, this.reported.widenedAt);
  }
}
