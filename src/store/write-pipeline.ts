import { mayGoTogether, type Write, type WriteOutcome } from './write.js';
import type { RoundChain, WriteRouter } from './write-router.js';

/** The rounds that may be on their way behind the first. Further writes gather in the next. */
const ROUNDS_AHEAD = 7;

/** Makes the first attempt at a round, or takes over one that was made early, and passes on its outcome. */
export type FirstAttempt = (writes: readonly Write[], done: (outcome: WriteOutcome) => void) => void;

/**
 * Sends one publisher's rounds on one stream without waiting for those before them. Once a round has failed, no more
 * go ahead until all that did have had their turn, so retries happen one round at a time.
 */
export class WritePipeline {
  /** It ends with the last round that was sent. */
  private chain: RoundChain | undefined;
  private readonly early: FirstAttempt[] = [];

  constructor(private readonly router: Pick<WriteRouter, 'route' | 'mayExtend'>) {}

  /** For the round whose turn has come. */
  next(): FirstAttempt {
    const early = this.early.shift();
    if (early !== undefined) return early;
    this.chain = undefined;
    return (writes, done) => {
      this.chain = { first: writes[0], open: true, placement: undefined, partsSent: [] };
      this.route(this.chain, writes, done);
    };
  }

  /** Sends the round after the last one sent, unless it has to wait for its turn. */
  sendAhead(writes: readonly Write[]): boolean {
    const { chain, early } = this;
    if (chain === undefined || early.length >= ROUNDS_AHEAD) return false;
    if (!this.router.mayExtend(chain) || !mayGoTogether(writes[0], chain.first)) return false;
    let outcome: WriteOutcome | undefined;
    let waiter: ((outcome: WriteOutcome) => void) | undefined;
    early.push((_writes, done) => {
      if (outcome === undefined) waiter = done;
      else done(outcome);
    });
    this.route(chain, writes, (result) => {
      outcome = result;
      waiter?.(result);
    });
    return true;
  }

  private route(chain: RoundChain, writes: readonly Write[], done: (outcome: WriteOutcome) => void): void {
    const finish = (outcome: WriteOutcome): void => {
      if (outcome !== 'done') chain.open = false;
      done(outcome);
    };
    this.router.route(writes, finish, chain);
  }
}
