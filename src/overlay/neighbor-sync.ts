import type { MeshContext } from './context.js';
import type { Peer } from './peer.js';

/** Runs an exchange once with each neighbour, and again whenever its link has been down. */
export class NeighborSync {
  /** An exchange is under way or has succeeded. The object's identity tells attempts apart. */
  private readonly attempts = new Map<string, { succeeded: boolean }>();

  constructor(
    private readonly context: MeshContext,
    private readonly exchange: (peer: Peer, done: (ok: boolean) => void) => void,
  ) {
    context.mesh.onChange(() => this.tick());
    context.mesh.onLinkDown((id) => this.attempts.delete(id));
  }

  get complete(): boolean {
    return this.context.mesh.neighbors.every((peer) => this.attempts.get(peer.id)?.succeeded);
  }

  /** Starts the exchanges that are missing or have failed. */
  tick(): void {
    const { neighbors } = this.context.mesh;
    for (const id of this.attempts.keys())
      if (!neighbors.some((peer) => peer.id === id)) this.attempts.delete(id);
    for (const peer of neighbors) {
      if (this.attempts.has(peer.id)) continue;
      const attempt = { succeeded: false };
      this.attempts.set(peer.id, attempt);
      this.exchange(peer, (ok) => {
        attempt.succeeded = ok;
        this.context.stateChanged.notify();
        if (!ok && this.attempts.get(peer.id) === attempt) this.attempts.delete(peer.id);
      });
    }
  }
}
