import { encodeBatch, MAX_REGIONS, type RecordBatch } from '../log/record-batch.js';
import type { Mesh } from '../overlay/mesh.js';
import type { Peer } from '../overlay/peer.js';
import { SummaryCopy } from '../summary/summary-copy.js';
import type { SegmentMessage } from './tree-messages.js';

/** Past this, a waiting version is acknowledged together with the next. */
const MAX_WAITING = 64;

/**
 * A parent's side of the link to one child in one tree: what the child wants, and what it has been sent.
 * A segment names a version of the child's summary only if all of its range was pruned by that version.
 */
export class Downlink {
  readonly wanted = new SummaryCopy(MAX_REGIONS);
  /** The last version that the child reported, and the digest that it gave for it. */
  version = 0;
  digest = 0;
  /** The child has said that its subtree is busy, which counts until then. */
  busyUntil = 0;
  /** The newest version that events from upstream are complete for. Nothing is sent while it is 0. */
  private ackedVersion = 0;
  /** The child has been told of every sequence number up to this. */
  private sent = 0;
  /** The child's versions, each with the version of this broker's own summary that must be acknowledged first. */
  private readonly waiting: { version: number; needs: number }[] = [];

  constructor(
    private readonly mesh: Mesh,
    private readonly source: string,
    readonly peer: Peer,
  ) {}

  get open(): boolean {
    return this.ackedVersion > 0;
  }

  /** The child's present version is to be acknowledged once this broker's own version `needs` has been. */
  awaitUpstream(needs: number): void {
    if (this.waiting.length >= MAX_WAITING) this.waiting.pop();
    this.waiting.push({ version: this.version, needs });
  }

  /** Acknowledges the waiting versions that `upstreamVersion` covers, from `position` on. */
  acknowledge(upstreamVersion: number, position: number): void {
    let version = 0;
    while (this.waiting.length > 0 && this.waiting[0].needs <= upstreamVersion) {
      version = this.waiting[0].version;
      this.waiting.shift();
    }
    if (version === 0) return;
    // What was skipped so far was judged by the older summary, and must not pass for the newer.
    this.skip(position, position);
    this.ackedVersion = version;
    this.send(position);
  }

  /** Covers what is known up to `known`, then leaves a hole up to `resume`. */
  skip(known: number, resume: number): void {
    if (this.open && this.sent < known) this.send(known);
    this.sent = resume;
  }

  /** Leaves a hole up to `to` and sends nothing, for a link that cannot take more. */
  drop(to: number): void {
    this.sent = to;
  }

  send(to: number, originClock?: number, batch?: RecordBatch): void {
    const { source, sent: from, ackedVersion: holds } = this;
    const message: SegmentMessage = { t: 'batch', source, from, to, holds };
    if (originClock !== undefined) message.clock = originClock;
    if (batch !== undefined) message.run = encodeBatch(batch);
    this.sent = to;
    this.mesh.send(this.peer, message);
  }
}
