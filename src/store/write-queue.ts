import { coalesced } from '../core/clock.js';
import type { Context } from '../log/context.js';
import { RangecastError } from '../protocol/errors.js';
import { sizeOf, type Write, type WriteOutcome } from './write.js';
import type { WriteRouter } from './write-router.js';

const ROUND_BYTES = 1024 * 1024;
const FIRST_RETRY = 4;
const LAST_RETRY = 250;

interface Entry {
  readonly write: Write;
  readonly done: (error?: RangecastError) => void;
}

/**
 * One publisher's writes to one stream, sent in rounds, one round at a time. With two in flight, a
 * retry of the first could be overtaken by the second. What queues up meanwhile makes the next round.
 */
export class WriteQueue {
  private readonly entries: Entry[] = [];
  private sending = false;
  /** After a refusal, so many entries go one at a time, and each gets its own answer. */
  private singly = 0;
  private readonly schedule: () => void;

  constructor(
    private readonly context: Context,
    private readonly dispatch: WriteRouter,
  ) {
    this.schedule = coalesced(context.clock, () => this.next());
  }

  get empty(): boolean {
    return this.entries.length === 0;
  }

  push(write: Write, done: Entry['done']): void {
    this.entries.push({ write, done });
    this.next();
  }

  private next(): void {
    if (this.sending || this.empty) return;
    let count = 0;
    for (let bytes = 0; count < this.entries.length && bytes < ROUND_BYTES; count++)
      bytes += sizeOf(this.entries[count].write);
    this.sending = true;
    this.send(
      this.singly > 0 ? 1 : count,
      this.context.clock.now() + this.context.timers.publish,
      FIRST_RETRY,
    );
  }

  private send(count: number, deadline: number, pause: number): void {
    const { clock } = this.context;
    const writes = this.entries.slice(0, count).map((entry) => entry.write);
    this.dispatch.route(writes, (outcome) => {
      if (outcome === 'retry' && clock.now() < deadline) {
        clock.after(pause, () => this.send(count, deadline, Math.min(pause * 2, LAST_RETRY)));
        return;
      }
      if (typeof outcome === 'object' && count > 1) this.singly = count;
      else this.finish(count, outcome);
      this.sending = false;
      if (!this.empty) this.schedule();
    });
  }

  private finish(count: number, outcome: WriteOutcome): void {
    this.singly = Math.max(0, this.singly - count);
    for (const { write, done } of this.entries.splice(0, count))
      done(outcome === 'done' ? undefined : this.errorOf(outcome, write));
  }

  private errorOf(outcome: Exclude<WriteOutcome, 'done'>, { keys }: Write): RangecastError {
    if (outcome !== 'retry') {
      const others = keys.length > 1 ? ' Other keys in the message may have been set.' : '';
      return new RangecastError(outcome.code, outcome.message + others);
    }
    const { journal, timers } = this.context;
    const unsure = `in ${timers.publish} ms. Some of the values may have been set`;
    return journal === undefined || journal.writable
      ? new RangecastError('unavailable', `The keys' owners did not confirm ${unsure}.`)
      : new RangecastError(
          'journal_unavailable',
          `The journal did not confirm ${unsure}: ${journal.trouble}.`,
        );
  }
}
