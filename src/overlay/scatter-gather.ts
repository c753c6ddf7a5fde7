import { type Clock, type Random, randomId } from '../core/clock.js';
import { RecentMap } from '../core/recent-map.js';
import { broadcastTargets } from './greedy.js';
import type { Mesh } from './mesh.js';
import { isPeer, type Peer } from './peer.js';

const REMEMBERED_QUESTIONS = 20_000;
/** Each hop allows the next this share of its own time, so that it can still answer when that one does not. */
export const TIME_SHARE = 0.97;

interface ScatterRequest<Q> {
  t: string;
  id: string;
  origin: Peer;
  timeout: number;
  question: Q;
}

interface ScatterContext {
  readonly mesh: Mesh;
  readonly clock: Clock;
  readonly random: Random;
  readonly timers: { readonly query: number };
}

export interface Responder<Q, A> {
  /** This broker's own answer. */
  answer(question: Q, done: (answer: A) => void): void;
  merge(question: Q, answers: A[]): A;
}

/** Puts a question to every broker by GRPB and merges the answers on the way back. Late ones are left out. */
export class ScatterGather<Q, A> {
  private readonly seen = new RecentMap<string, true>(REMEMBERED_QUESTIONS);
  private nextAging = 0;

  constructor(
    private readonly context: ScatterContext,
    private readonly type: string,
    private readonly responder: Responder<Q, A>,
  ) {
    context.mesh.serve<ScatterRequest<Q>, A | null>(type, (request, from, reply) => {
      if (typeof request.id !== 'string' || !isPeer(request.origin) || !(request.timeout > 0))
        throw new Error('malformed request');
      if (this.seen.get(request.id)) reply(null);
      else this.spread(request, from, reply);
    });
  }

  ask(question: Q, done: (answer: A) => void): void {
    const { random, mesh, timers } = this.context;
    const request = {
      t: this.type,
      id: randomId(random),
      origin: mesh.self,
      timeout: timers.query,
      question,
    };
    this.spread(request, undefined, done);
  }

  private spread(
    { t, id, origin, timeout, question }: ScatterRequest<Q>,
    from: Peer | undefined,
    done: (answer: A) => void,
  ): void {
    const { mesh, clock, timers } = this.context;
    // Nobody waits for the answer to a question that comes round again after its time limit.
    if (clock.now() >= this.nextAging) {
      this.seen.age();
      this.nextAging = clock.now() + timers.query;
    }
    this.seen.set(id, true);
    const targets = broadcastTargets(mesh.self, mesh.neighbors, origin.point).filter(
      (peer) => peer.id !== from?.id,
    );
    const answers: A[] = [];
    let open = targets.length + 1;
    const collect = (answer: A | null): void => {
      if (answer !== null) answers.push(answer);
      if (--open === 0) done(this.responder.merge(question, answers));
    };
    const onward: ScatterRequest<Q> = { t, id, origin, timeout: timeout * TIME_SHARE, question };
    for (const peer of targets) {
      mesh.call<A | null>(peer, onward, timeout, (outcome) =>
        collect('answer' in outcome ? outcome.answer : null),
      );
    }
    this.responder.answer(question, collect);
  }
}
