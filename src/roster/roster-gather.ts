import { malformed } from '../overlay/codec.js';
import type { MeshContext } from '../overlay/context.js';
import { type Responder, TIME_SHARE } from '../overlay/scatter-gather.js';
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
    private readonly responder: Responder<Q, A>,
  ) {
    context.mesh.serve<GatherRequest<Q>, A>(type, ({ question, timeout, onward }, _from, reply) => {
      if (!(timeout > 0) || !Array.isArray(onward))
        throw malformed('a question lacks its time limit or receivers');
      const keys = new Set(onward);
      this.spread(
        question,
        keys.size === 0 ? [] : roster.members.filter(({ key }) => keys.has(key)),
        timeout,
        reply,
      );
    });
  }

  ask(question: Q, done: (answer: A) => void): void {
    const { mesh, timers } = this.context;
    const others = this.roster.members.filter(({ peer }) => peer.id !== mesh.self.id);
    this.spread(question, others, timers.query, done);
  }

  private spread(question: Q, members: readonly Member[], timeout: number, done: (answer: A) => void): void {
    const size = Math.ceil(members.length / FAN_OUT);
    const answers: A[] = [];
    let open = 1;
    const collect = (answer: A | undefined): void => {
      if (answer !== undefined) answers.push(answer);
      if (--open === 0) done(this.responder.merge(question, answers));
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
