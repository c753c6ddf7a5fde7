import { encodeBatch, type RecordBatch } from '../log/record-batch.js';
import type { Peer } from '../overlay/peer.js';
import type { Attachment, ChildLink } from './child-link.js';
import type { ChildSummary } from './child-summary.js';
import type { PackedCoordinates } from './coordinates.js';
import type { SegmentMessage } from './tree-messages.js';
import type { TreeNode } from './tree-node.js';

/** Past this, a waiting version is acknowledged together with the next. */
const MAX_WAITING = 64;

/** A report that waits for acknowledgements from upstream, and the trees that still lack one. */
export interface OpenReport {
  readonly version: number;
  readonly unacknowledged: Set<Downlink>;
}

/**
 * A parent's side of the link to one child in one tree: what the child has been sent, and by which version.
 * A range names a version of the child's summary only if all of it was pruned by that version.
 */
export class Downlink {
  /** The child has said that its subtree is busy, which counts until then. */
  busyUntil = 0;
  /** The newest version that events from upstream are complete for. */
  private readyVersion = 0;
  /** The newest version that the child has been told so of. Nothing is sent while it is 0. */
  private ackedVersion = 0;
  /** Every sequence number up to this has been sent or left as a hole. */
  private sent = 0;
  /** The position that the child was last told. */
  private told = -1;
  /** The child's reports, each with the version of this broker's own that must be acknowledged first. */
  private readonly waiting: { report: OpenReport; needs: number }[] = [];

  constructor(
    readonly tree: TreeNode,
    readonly link: ChildLink,
    private readonly attachment: Attachment,
  ) {}

  get peer(): Peer {
    return this.link.peer;
  }

  get summary(): ChildSummary {
    return this.attachment.summary;
  }

  /** The tree passes its events to it. */
  get current(): boolean {
    return this.tree.downlinks.get(this.peer.id) === this;
  }

  /** Whether to send anything. A copy that is not what the child sent must never prune, so each use checks it. */
  usable(): boolean {
    return this.ackedVersion > 0 && this.link.verify(this.summary);
  }

  /** The report is to be acknowledged once this broker's own version `needs` has been. */
  awaitUpstream(report: OpenReport, needs: number): void {
    if (this.waiting.length >= MAX_WAITING) this.waiting.pop();
    this.waiting.push({ report, needs });
    this.release(this.tree.uplink?.ackedVersion ?? 0);
  }

  /** The link acknowledges a report when it can for all its trees. A tree's first cannot wait: events may follow. */
  release(upstreamVersion: number): void {
    const { waiting, link } = this;
    while (waiting.length > 0 && waiting[0].needs <= upstreamVersion) {
      const [{ report }] = waiting.splice(0, 1);
      this.readyVersion = report.version;
      report.unacknowledged.delete(this);
      link.ready.add(this);
      if (report.unacknowledged.size === 0) link.acknowledge();
      else if (this.ackedVersion === 0) this.acknowledge();
    }
  }

  /** What was skipped so far was judged by the older version, and the newer counts from the tree's position. */
  acknowledge(): void {
    if (this.readyVersion === this.ackedVersion || !this.current || !this.link.verify(this.summary)) return;
    if (this.ackedVersion === 0) this.sent = this.tree.position;
    this.ackedVersion = this.readyVersion;
    this.tell(false);
  }

  /** Covers what the tree has brought, then leaves a hole up to `resume`. */
  skip(resume: number): void {
    if (this.usable() && this.sent < this.tree.position) this.tell(false);
    this.sent = resume;
  }

  /** Leaves a hole up to the tree's position and sends nothing, for a link that cannot take more. */
  drop(): void {
    this.sent = this.tree.position;
  }

  /** Tells the child that it has all that it wants up to the tree's position. */
  tell(alive: boolean): void {
    const { position } = this.tree;
    const range = alive || this.told !== position ? ([this.sent, position] as const) : undefined;
    this.link.queue({ attachment: this.attachment.number, range, version: this.ackedVersion, alive });
    this.sent = position;
    this.told = position;
  }

  send(batch: RecordBatch, coordinates: PackedCoordinates | undefined): void {
    const { position: to, info } = this.tree;
    const { sent: from, ackedVersion: version } = this;
    const message: SegmentMessage = {
      t: 'batch',
      source: info.id,
      from,
      to,
      version,
      batch: encodeBatch(batch),
    };
    if (coordinates !== undefined) message.coordinates = coordinates;
    this.link.send(message);
    this.sent = to;
    this.told = to;
  }
}
