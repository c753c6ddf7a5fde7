import type { Context } from '../log/context.js';
import { encodeBatch, type RecordBatch } from '../log/record-batch.js';
import type { Peer } from '../overlay/peer.js';
import { SummaryCopy } from '../summary/summary-copy.js';
import type { SegmentMessage } from './tree-messages.js';

/** The most regions taken from a child, whose own budget may differ from this broker's. */
export const MAX_REGIONS = 65_536;
/** Past this, a waiting version is acknowledged together with the next. */
const MAX_WAITING = 64;

/** One child in one tree: what it wants, and what it has been told. */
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
  /** The child's versions that wait for a version of this broker's own summary to hold. */
  private readonly waiting: { version: number; needs: number }[] = [];

  constructor(
    private readonly context: Context,
    private readonly source: string,
    readonly peer: Peer,
  ) {}

  get open(): boolean {
    return this.ackedVersion > 0;
  }

  await(needs: number): void {
    if (this.waiting.length >= MAX_WAITING) this.waiting.pop();
    this.waiting.push({ version: this.version, needs });
  }

  /** Tells the child from which sequence number its waiting versions hold. */
  acknowledge(upstreamHolds: number, position: number): void {
    let version = 0;
    while (this.waiting.length > 0 && this.waiting[0].needs <= upstreamHolds) {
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

  /** Leaves a hole up to `to` without a word, for a link that cannot take more. */
  drop(to: number): void {
    this.sent = to;
  }

  send(to: number, originClock?: number, run?: RecordBatch): void {
    const message: SegmentMessage = {
      t: 'batch',
      source: this.source,
      from: this.sent,
      to,
      holds: this.ackedVersion,
    };
    if (originClock !== undefined) message.clock = originClock;
    if (run !== undefined) message.run = encodeBatch(run);
    this.sent = to;
    this.context.mesh.send(this.peer, message);
  }
}
