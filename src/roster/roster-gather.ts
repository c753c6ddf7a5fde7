import type { Steps } from '../core/scheduler.js';
import { malformed } from '../overlay/codec.js';
import type { MeshContext } from '../overlay/context.js';
import { TIME_SHARE } from '../overlay/scatter-gather.js';
import type { Member, Roster } from './roster.js';
import type { Routes } from './routes.js';

/** The most brokers that one broker asks. */
const FAN_OUT = 16;

interface GatherRequest<Q> {
  t: string;
  question: Q;
  timeout: number;
  /** The keys of the members that the receiver is to ask in turn. */
  onward: string[];
}

export interface RosterResponder<Q, A> {
  /** This broker's own answer. */
  answer(question: Q, done: (answer: A) => void): void;
  /**
   * It must not throw.
   * @param relayed The result goes to another broker.
   */
  merge(question: Q, answers: A[], relayed: boolean): Steps<A>;
  /** What an answer takes, from when it arrives until it has been merged. */
  bytesOf(answer: A): number;
}

/**
 * Puts a question to every member once, and merges the answers on the way back. Late ones are left out. Unlike a
 * broadcast over Delaunay links, it goes round a link that is cut, and takes one hop in a small mesh.
 */
export class RosterGather<Q, A> {
  constructor(
    private readonly context: MeshContext,
    private readonly roster: Pick<Roster, 'members'>,
    private readonly routes: Pick<Routes, 'call'>,
    private readonly type: string,
    private readonly responder: RosterResponder<Q, A>,
  ) {
    context.mesh.serve<GatherRequest<Q>, A>(type, ({ question, timeout, onward }, _from, reply) => {
      if (!(timeout > 0) || !Array.isArray(onward))
        throw malformed('a question lacks its time limit or receivers');
      const keys = new Set(onward);
      this.spread(
        question,
        keys.size === 0 ? [] : roster.members.filter(({ key }) => keys.has(key)),
        timeout,
        true,
        reply,
      );
    });
  }

  ask(question: Q, done: (answer: A) => void): void {
    const { mesh, timers } = this.context;
    const others = this.roster.members.filter(({ peer }) => peer.id !== mesh.self.id);
    this.spread(question, others, timers.query, false, done);
  }

  private spread(
    question: Q,
    members: readonly Member[],
    timeout: number,
    relayed: boolean,
    done: (answer: A) => void,
  ): void {
    const { memory, scheduler } = this.context;
    const size = Math.ceil(members.length / FAN_OUT);
    if (size === 0 && !relayed) {
      this.responder.answer(question, done);
      return;
    }
    const answers: A[] = [];
    let open = 1;
    let held = 0;
    const collect = (answer: A | undefined): void => {
      if (answer !== undefined) {
        const bytes = this.responder.bytesOf(answer);
        answers.push(answer);
        held += bytes;
        memory.add('queries', bytes);
      }
      if (--open > 0) return;
      scheduler.run(this.responder.merge(question, answers, relayed), (merged) => {
        memory.add('queries', -held);
        done(merged);
      });
    };
    for (let first = 0; first < members.length; first += size) {
      const onward = members.slice(first + 1, first + size).map(({ key }) => key);
      const request: GatherRequest<Q> = { t: this.type, question, timeout: timeout * TIME_SHARE, onward };
      open++;
      this.routes.call<A>(members[first], request, timeout, (outcome) =>
        collect('answer' in outcome ? outcome.answer : undefined),
      );
    }
    this.responder.answer(question, collect);
  }
}
