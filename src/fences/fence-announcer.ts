import { BatchQueue } from '../core/batch-queue.js';
import { backoff } from '../core/clock.js';
import type { FailureDetector } from '../log/failure-detector.js';
import type { MeshContext } from '../overlay/context.js';
import type { Roster } from '../roster/roster.js';
import { RosterGather } from '../roster/roster-gather.js';
import type { Routes } from '../roster/routes.js';
import type { FenceDirectory } from './fence-directory.js';

/** Fences in one announcement. */
const ROUND = 1000;
const ID_BYTES = 64;
const FIRST_RETRY = 100;
const LAST_RETRY = 2000;

interface Announcement {
  readonly id: string;
  readonly deadline: number;
  done(everywhere: boolean): void;
}

/**
 * Tells every broker to read a changed fence again. One that does not hear of it finds the difference by itself, when
 * the roster changes or at its next check.
 */
export class FenceAnnouncer {
  private readonly queue: BatchQueue<Announcement>;
  /** The answer lists the brokers in which the fences hold. */
  private readonly gather: RosterGather<string[], string[]>;

  constructor(
    private readonly context: MeshContext,
    private readonly roster: Roster,
    routes: Routes,
    private readonly detector: Pick<FailureDetector, 'incomplete'>,
    directory: FenceDirectory,
  ) {
    const { clock, mesh } = context;
    this.gather = new RosterGather(context, roster, routes, 'fences', {
      answer: (ids, done) => directory.refresh(ids.map(String), (whole) => done(whole ? [mesh.self.id] : [])),
      *merge(_ids, answers) {
        yield;
        return answers.flat();
      },
      bytesOf: (brokers) => ID_BYTES * brokers.length,
    });
    this.queue = new BatchQueue({
      clock,
      roundBytes: ROUND,
      linger: true,
      send: (round, next) => this.send(round, next, 0),
    });
  }

  /** `done` hears whether the fence holds on every broker. */
  announce(id: string, done: Announcement['done']): void {
    const { clock, timers } = this.context;
    this.queue.add({ id, deadline: clock.now() + timers.publish, done }, 1);
  }

  private send(round: readonly Announcement[], next: () => void, failures: number): void {
    const { clock } = this.context;
    this.gather.ask(
      round.map(({ id }) => id),
      (brokers) => {
        const informed = new Set(brokers);
        const everywhere =
          !this.detector.incomplete && this.roster.members.every(({ peer }) => informed.has(peer.id));
        if (!everywhere && clock.now() < round[0].deadline) {
          clock.after(backoff(failures, FIRST_RETRY, LAST_RETRY), () => this.send(round, next, failures + 1));
          return;
        }
        for (const { done } of round) done(everywhere);
        next();
      },
    );
  }
}
