import type { Peer } from '../overlay/peer.js';
import { encodeDelta } from '../summary/delta.js';
import { Summary } from '../summary/summary.js';
import type { ReportMessage, SummaryStamp } from './tree-messages.js';

export interface Report {
  readonly to: Peer;
  readonly kind: ReportMessage['kind'];
  readonly change: Uint8Array;
  readonly stamp: SummaryStamp;
}

/** A broker's side of the link to its parent in one tree: the summary, and its versions. Versions only rise, also across parents. */
export class Uplink {
  /** What this broker and its subtree want. */
  readonly summary: Summary;
  parent: Peer | undefined;
  /** The parent has been sent the whole summary. */
  attached = false;
  /** The newest version that the parent has acknowledged. */
  ackedVersion = 0;
  private version = 0;
  /** The last version that grew the summary. Whatever is in it now is covered from there on. */
  private widenedAt = 0;
  /** Someone waits for the next version, so it must go out even if it changes nothing. */
  private awaited = false;

  constructor(
    private readonly source: string,
    budget: number,
  ) {
    this.summary = new Summary(budget);
  }

  get stamp(): SummaryStamp {
    return [this.source, this.version, this.summary.digest];
  }

  /** The version that must be acknowledged before everything added to the summary so far is sure to arrive. */
  requiredVersion(): number {
    if (this.attached && !this.summary.widened) return this.widenedAt;
    this.awaited = true;
    return this.version + 1;
  }

  /** The next report for the parent, if there is anything to say. */
  take(): Report | undefined {
    const { parent, summary } = this;
    if (parent === undefined || (this.attached && !this.awaited && !summary.changed)) return undefined;
    const kind = !this.attached ? 'attach' : this.awaited || summary.widened ? 'widen' : 'shrink';
    const change = summary.take();
    this.version++;
    if (kind !== 'shrink') this.widenedAt = this.version;
    this.attached = true;
    this.awaited = false;
    const bytes = encodeDelta(kind === 'attach' ? { added: summary.regions(), removed: [] } : change);
    return { to: parent, kind, change: bytes, stamp: this.stamp };
  }
}
