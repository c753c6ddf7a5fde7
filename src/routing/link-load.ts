import type { MeshContext } from '../overlay/context.js';

/** Events skip a link that holds this many times `limits.linkBytes`. Replay fills the hole. */
const OVERFLOW_FACTOR = 8;

/** Backpressure by a link's backlog. A busy link slows publishers for a while, and events skip a full one. */
export class LinkLoad {
  private readonly busySince = new Map<string, number>();

  constructor(private readonly context: MeshContext) {
    context.mesh.onLinkDown((id) => this.busySince.delete(id));
  }

  /** The link should slow publishers. One that does not drain by the deadline loses that right. */
  isBusy(peerId: string): boolean {
    const { mesh, limits, timers, clock } = this.context;
    const backlog = mesh.buffered(peerId);
    const since = this.busySince.get(peerId);
    if (since === undefined) {
      if (backlog <= limits.linkBytes) return false;
      this.busySince.set(peerId, clock.now());
      return true;
    }
    if (backlog > limits.linkBytes / 2) return clock.now() - since < timers.busyLink;
    this.busySince.delete(peerId);
    return false;
  }

  isFull(peerId: string): boolean {
    return this.context.mesh.buffered(peerId) > this.context.limits.linkBytes * OVERFLOW_FACTOR;
  }
}
