import { BatchQueue } from '../core/batch-queue.js';
import { backoff, type Clock } from '../core/clock.js';
import { RecentMap } from '../core/recent-map.js';
import type { LogContext } from '../log/journal.js';
import { RangecastError } from '../protocol/errors.js';
import { mayGoTogether, sizeOf, type Write, type WriteOutcome } from './write.js';
import { type FirstAttempt, WritePipeline } from './write-pipeline.js';
import type { WriteRouter } from './write-router.js';

/** An owner applies a round in one step. */
const ROUND_BYTES = 512 * 1024;
/** With this much on its way to owners, the publisher must wait. */
const MAX_BACKLOG_BYTES = 8 * 1024 * 1024;
/** What a write holds for each key beside its events. */
const KEY_BYTES = 64;
const REMEMBERED_FAILURES = 10_000;
const FIRST_RETRY = 4;
const LAST_RETRY = 250;

interface QueuedWrite {
  readonly write: Write;
  readonly deadline: number;
  readonly done: (error?: RangecastError) => void;
}

/** One publisher's writes. Those to one stream are applied in order, and each is answered exactly once, in time. */
export class WriteQueue {
  private readonly byStream = new Map<string, BatchQueue<QueuedWrite>>();
  private backlog = 0;
  /** This broker applies its own part of a round as it sends it, so a round waits for its turn. */
  private readonly turns: Pick<Clock, 'soon'>;
  /** By publisher and stream, the number after the last write that failed. Later writes' `appliedFrom` is no lower. */
  private readonly failedUpTo = new RecentMap<string, number>(REMEMBERED_FAILURES);

  /** @param guard Keeps a fault in a task to the publisher's connection. */
  constructor(
    private readonly context: LogContext,
    private readonly router: Pick<WriteRouter, 'route' | 'mayExtend'>,
    guard = (task: () => void): (() => void) => task,
  ) {
    const { clock, scheduler } = context;
    this.turns = {
      soon: (task) => clock.soon(() => (scheduler.spent ? scheduler.defer(guard(task)) : task())),
    };
  }

  get writable(): boolean {
    const { memory, journal } = this.context;
    const room = this.backlog === 0 || (this.backlog < MAX_BACKLOG_BYTES && !memory.tight);
    return room && (journal?.writable ?? true);
  }

  push(write: Write, done: QueuedWrite['done']): void {
    const { clock, timers, memory } = this.context;
    const bytes = sizeOf(write);
    const held = bytes + KEY_BYTES * write.keys.length;
    const queue = this.byStream.get(write.stream) ?? this.open(write.stream);
    const finish = (error?: RangecastError): void => {
      this.backlog -= bytes;
      memory.add('requests', -held);
      done(error);
    };
    this.backlog += bytes;
    memory.add('requests', held);
    queue.add({ write, deadline: clock.now() + timers.publish, done: finish }, bytes);
  }

  private open(stream: string): BatchQueue<QueuedWrite> {
    const { stateChanged } = this.context;
    const pipeline = new WritePipeline(this.router);
    const finish = (next: () => void): void => {
      next();
      if (queue.idle) this.byStream.delete(stream);
      stateChanged.notify();
    };
    const send = (round: QueuedWrite[], next: () => void): void =>
      this.send(round, () => finish(next), pipeline.next());
    const sendAhead = (round: QueuedWrite[]): boolean => {
      const writes = this.writesOf(round);
      return writes !== undefined && pipeline.sendAhead(writes);
    };
    const queue = new BatchQueue({
      clock: this.turns,
      roundBytes: ROUND_BYTES,
      linger: false,
      send,
      sendAhead,
    });
    this.byStream.set(stream, queue);
    return queue;
  }

  /** The writes as they are to be sent. Nothing if they cannot go together. */
  private writesOf(round: readonly QueuedWrite[]): Write[] | undefined {
    const first = round[0].write;
    if (!round.every(({ write }) => mayGoTogether(write, first))) return undefined;
    const failed = this.failedUpTo.empty
      ? 0
      : (this.failedUpTo.get(`${first.publisher} ${first.stream}`) ?? 0);
    // Numbers below those of a failed write are a retry, of whose predecessors nothing is known here.
    const appliedFrom = failed <= first.numbers[0] ? Math.max(failed, first.appliedFrom) : first.numbers[0];
    return round.map(({ write }) => (write.appliedFrom === appliedFrom ? write : { ...write, appliedFrom }));
  }

  /** Sends a round until it is confirmed or refused, or its oldest write is overdue. */
  private send(round: readonly QueuedWrite[], next: () => void, firstAttempt?: FirstAttempt): void {
    const { clock } = this.context;
    const [{ deadline }] = round;
    const singly = (i: number): void =>
      i === round.length ? next() : this.send([round[i]], () => clock.soon(() => singly(i + 1)));
    const writes = this.writesOf(round);
    if (writes === undefined) {
      singly(0);
      return;
    }
    let open = true;
    let cancel: (() => void) | undefined;
    const conclude = (outcome: WriteOutcome): void => {
      open = false;
      cancel?.();
      // After a refusal the writes go one at a time, so that each gets its own answer.
      if (typeof outcome === 'object' && round.length > 1) singly(0);
      else {
        const rest = outcome === 'retry' ? round.filter((each) => each.deadline > deadline + LAST_RETRY) : [];
        for (const each of round.slice(0, round.length - rest.length)) this.answer(each, outcome);
        if (rest.length === 0) next();
        else clock.soon(() => this.send(rest, next));
      }
    };
    const attempt = (failures: number): void => {
      if (!open) return;
      const finish = (outcome: WriteOutcome): void => {
        if (outcome === 'retry')
          clock.after(backoff(failures, FIRST_RETRY, LAST_RETRY), () => attempt(failures + 1));
        else if (open) conclude(outcome);
      };
      if (failures === 0 && firstAttempt !== undefined) firstAttempt(writes, finish);
      else this.router.route(writes, finish);
    };
    attempt(0);
    if (open) cancel = clock.after(deadline - clock.now(), () => conclude('retry'));
  }

  private answer({ write, done }: QueuedWrite, outcome: WriteOutcome): void {
    if (outcome !== 'done')
      this.failedUpTo.set(`${write.publisher} ${write.stream}`, (write.numbers.at(-1) ?? 0) + 1);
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
          `The journal did not confirm ${unsure}: ${journal.unwritableReason}.`,
        );
  }
}
