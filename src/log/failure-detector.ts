import { hashText } from '../core/hash.js';
import type { MeshContext } from '../overlay/context.js';
import { isPeer, type Peer } from '../overlay/peer.js';
import type { SourceDirectory } from './source-directory.js';
import { EVERY_STREAM } from './source-info.js';

interface Suspect {
  readonly peer: Peer;
  readonly since: number;
  askAt: number;
}

/**
 * Watches neighbours that have fallen silent. One that is cut off goes on accepting events, and may
 * begin sources that nobody here has heard of. If it dies before it is back, nobody ever will, so it
 * is entered in the directory as a crashed source of every stream.
 */
export class FailureDetector {
  private readonly suspects = new Map<string, Suspect>();
  /** Those of the overlay's missing that have been dealt with. */
  private readonly settled = new WeakSet<Peer>();

  constructor(
    private readonly context: MeshContext,
    private readonly directory: SourceDirectory,
  ) {
    const { mesh, timers } = context;
    mesh.serve<{ peer: Peer }, boolean>('alive', ({ peer }, _from, reply) => {
      if (!isPeer(peer)) throw new Error('malformed question about a broker');
      if (peer.id === mesh.self.id) reply(true);
      else mesh.call(peer, { t: 'alive', peer }, timers.request, (outcome) => reply('answer' in outcome));
    });
  }

  /** No other broker is in reach, and any that may live has had time to start watching this one. */
  get alone(): boolean {
    const { mesh, clock, timers } = this.context;
    const watched = (peer: Peer): boolean =>
      this.settled.has(peer) ||
      clock.now() - (this.suspects.get(peer.id)?.since ?? clock.now()) > 2 * timers.request;
    return mesh.neighbors.length === 0 && mesh.missing.every(watched);
  }

  tick(): void {
    const { mesh, clock } = this.context;
    const now = clock.now();
    for (const peer of mesh.missing) {
      if (this.settled.has(peer) || this.suspects.has(peer.id)) continue;
      this.suspects.set(peer.id, { peer, since: now, askAt: now });
    }
    for (const suspect of this.suspects.values()) if (now >= suspect.askAt) this.ask(suspect);
  }

  private ask(suspect: Suspect): void {
    const { mesh, clock, timers } = this.context;
    const { peer, since } = suspect;
    const askedAt = clock.now();
    suspect.askAt = Number.POSITIVE_INFINITY;
    const conclude = (alive: boolean, gone: boolean): void => {
      // A dying process may take the first dial and then reset it, so an early failure is tried again soon.
      const early = askedAt - since < timers.request / 2;
      suspect.askAt = early ? askedAt : askedAt + timers.request;
      if (!alive && !gone && askedAt - since < timers.replayWindow) return;
      this.suspects.delete(peer.id);
      if (alive) return;
      this.settled.add(peer);
      // Refused early: an ordinary crash, with no time alone.
      if (!early) this.giveUp(peer);
    };
    mesh.callOrRelay<boolean>(peer, { t: 'alive', peer }, timers.request, (direct, relayed = direct) =>
      conclude('answer' in relayed && relayed.answer, 'failure' in direct && direct.failure === 'gone'),
    );
  }

  private giveUp(origin: Peer): void {
    const { directory, context } = this;
    const id = `lost-${hashText(origin.id).toString(36)}-${origin.incarnation.toString(36)}`;
    if (directory.get(id) !== undefined) return;
    context.log.warn({ peer: origin.id, url: origin.url }, 'A broker was cut off and has not come back');
    const heardAt = context.clock.now();
    const info = {
      id,
      stream: EVERY_STREAM,
      origin,
      revision: 0,
      heardAt,
      skew: 0,
      stoppedAt: undefined,
      last: undefined,
    };
    directory.add(info);
    directory.stop(info);
  }
}
