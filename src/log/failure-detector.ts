import { hashText } from '../core/hash.js';
import { isPeer, type Peer } from '../overlay/peer.js';
import type { Context } from './context.js';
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
  private readonly absences = new Map<string, Suspect>();
  /** Those of the overlay's missing that have been dealt with. */
  private readonly settled = new WeakSet<Peer>();

  constructor(
    private readonly context: Context,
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
      clock.now() - (this.absences.get(peer.id)?.since ?? clock.now()) > 2 * timers.request;
    return mesh.neighbors.length === 0 && mesh.missing.every(watched);
  }

  repair(): void {
    const { mesh, clock } = this.context;
    const now = clock.now();
    for (const peer of mesh.missing) {
      if (this.settled.has(peer) || this.absences.has(peer.id)) continue;
      this.absences.set(peer.id, { peer, since: now, askAt: now });
    }
    for (const absence of this.absences.values()) if (now >= absence.askAt) this.ask(absence);
  }

  private ask(absence: Suspect): void {
    const { mesh, clock, timers, random } = this.context;
    const { peer, since } = absence;
    const askedAt = clock.now();
    absence.askAt = Number.POSITIVE_INFINITY;
    const conclude = (alive: boolean, gone: boolean): void => {
      // A dying process may take the first dial and then reset it, so an early failure is tried again soon.
      const early = askedAt - since < timers.request / 2;
      absence.askAt = early ? askedAt : askedAt + timers.request;
      if (!alive && !gone && askedAt - since < timers.replayWindow) return;
      this.absences.delete(peer.id);
      if (alive) return;
      this.settled.add(peer);
      // Refused early: an ordinary crash, with no time alone.
      if (!early) this.giveUp(peer);
    };
    const question = { t: 'alive', peer };
    mesh.call(peer, question, timers.request, (direct) => {
      const gone = 'failure' in direct && direct.failure === 'gone';
      const others = mesh.neighbors.filter(({ id }) => id !== peer.id);
      if ('answer' in direct || others.length === 0) {
        conclude('answer' in direct, gone);
        return;
      }
      // One cut link must not pass for a lost broker.
      mesh.call<boolean>(
        others[Math.floor(random() * others.length)],
        question,
        1.5 * timers.request,
        (told) => conclude('answer' in told && told.answer, gone),
      );
    });
  }

  private giveUp(origin: Peer): void {
    const { directory, context } = this;
    const id = `lost-${hashText(origin.id).toString(36)}-${origin.incarnation.toString(36)}`;
    if (directory.get(id) !== undefined) return;
    context.log.warn({ peer: origin.id, url: origin.url }, 'A broker was cut off and has not come back');
    const heardAt = context.clock.now();
    const record = {
      id,
      stream: EVERY_STREAM,
      origin,
      revision: 0,
      heardAt,
      skew: 0,
      stoppedAt: undefined,
      last: undefined,
    };
    directory.add(record);
    directory.stop(record);
  }
}
