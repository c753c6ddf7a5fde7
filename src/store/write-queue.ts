import { BatchQueue } from '../core/batch-queue.js';
import { backoff } from '../core/clock.js';
import type { LogContext } from '../log/journal.js';
import { RangecastError } from '../protocol/errors.js';
import { sizeOf, type Write, type WriteOutcome } from './write.js';
import type { WriteRouter } from './write-router.js';

const ROUND_BYTES = 1024 * 1024;
/** With this much on its way to owners, the publisher must wait. */
const MAX_BACKLOG_BYTES = 8 * 1024 * 1024;
const FIRST_RETRY = 4;
const LAST_RETRY = 250;

interface QueuedWrite {
  readonly write: Write;
  readonly done: (error?: RangecastError) => void;
}

/** One publisher's writes. Those to one stream are applied in order, and each is answered exactly once. */
export class WriteQueue {
  private readonly byStream = new Map<string, BatchQueue<QueuedWrite>>();
  private backlog = 0;

  constructor(
    private readonly context: LogContext,
    private readonly router: Pick<WriteRouter, 'route'>,
  ) {}

  get writable(): boolean {
    return this.backlog < MAX_BACKLOG_BYTES && (this.context.journal?.writable ?? true);
  }

  push(write: Write, done: QueuedWrite['done']): void {
    const bytes = sizeOf(write);
    const queue = this.byStream.get(write.stream) ?? this.open(write.stream);
    const finish = (error?: RangecastError): void => {
      this.backlog -= bytes;
      done(error);
    };
    this.backlog += bytes;
    queue.add({ write, done: finish }, bytes);
  }

  private open(stream: string): BatchQueue<QueuedWrite> {
    const { clock, stateChanged } = this.context;
    const send = (round: QueuedWrite[], next: () => void): void =>
      this.send(round, () => {
        next();
        if (queue.idle) this.byStream.delete(stream);
        stateChanged.notify();
      });
    const queue = new BatchQueue({ clock, roundBytes: ROUND_BYTES, linger: false, send });
    this.byStream.set(stream, queue);
    return queue;
  }

  /** After a refusal the writes of a round go one at a time, so that each gets its own answer. */
  private send(round: readonly QueuedWrite[], next: () => void): void {
    const { clock, timers } = this.context;
    const deadline = clock.now() + timers.publish;
    const writes = round.map(({ write }) => write);
    const singly = (i: number): void =>
      i === round.length ? next() : this.send([round[i]], () => clock.soon(() => singly(i + 1)));
    const attempt = (failures: number): void =>
      this.router.route(writes, (outcome) => {
        if (outcome === 'retry' && clock.now() < deadline)
          clock.after(backoff(failures, FIRST_RETRY, LAST_RETRY), () => attempt(failures + 1));
        else if (typeof outcome === 'object' && round.length > 1) singly(0);
        else {
          for (const { write, done } of round)
            done(outcome === 'done' ? undefined : this.errorOf(outcome, write));
          next();
        }
      });
    attempt(0);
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
          `The journal did not confirm ${unsure}: ${journal.unwritableReason}.`,
        );
  }
}
