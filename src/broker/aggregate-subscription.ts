import { runToEnd, type Steps } from '../core/scheduler.js';
import type { Filter } from '../filter/box.js';
import type { BrokerContext } from '../protocol/context.js';
import type { RangecastError } from '../protocol/errors.js';
import type { ExitReason, Id } from '../protocol/messages.js';
import type { AggregateQuery } from '../query/query.js';
import { CellChanges } from '../views/cell-changes.js';
import type { CellRows, LiveAggregates } from '../views/live-aggregate.js';
import { pace } from '../views/snapshot-pace.js';
import type { ViewSink } from '../views/view.js';
import type { ChangeWriter } from './change-writer.js';
import type { Caller } from './session.js';
import { isSameOutput, type OutputOptions, outputFor, PLAIN_OUTPUT } from './view-output.js';

/** An aggregate that has outgrown a limit is tried again this often. */
const RETRY_MS = 5000;
const CELLS_PER_STEP = 2000;

export interface AggregateRequest {
  readonly query: AggregateQuery;
  readonly filter: Filter;
  readonly options: OutputOptions;
}

/** One request, while its rows are followed. */
interface AggregateWatch extends AggregateRequest {
  stop(): void;
  /** The newest rows, until they are being sent. */
  latest?: { rows: CellRows; partial: boolean };
}

/**
 * A tracking subscription whose keys are the cells of an aggregate. As with a view, a new request is answered after
 * the differences, and if it is refused the one before goes on. A client that is behind skips to the newest rows.
 */
export class AggregateSubscription {
  private readonly cells = new CellChanges();
  private sink: ViewSink;
  private options = PLAIN_OUTPUT;
  private shown: AggregateWatch | undefined;
  /** The request whose first rows have not come. */
  private requested: AggregateWatch | undefined;
  /** The last `sub` has not been answered. */
  private unanswered = false;
  /** The differences that are being sent. */
  private sending: Steps<boolean> | undefined;
  private gapReported = false;
  private closed = false;

  /** @param refused Its first request has been refused, so it is over. */
  constructor(
    private readonly context: BrokerContext,
    private readonly aggregates: LiveAggregates,
    private readonly caller: Caller,
    private readonly id: Id,
    readonly writer: ChangeWriter,
    private readonly refused: () => void,
  ) {
    this.sink = writer;
  }

  /** @throws RangecastError past a limit, having changed nothing. */
  request(request: AggregateRequest): void {
    const watch: AggregateWatch = { ...request, stop: () => {} };
    this.follow(watch);
    this.answerNow();
    // The request before has been told that it stands.
    if (this.requested !== undefined) this.show(this.requested);
    this.requested = watch;
    this.unanswered = true;
  }

  /** Answers the last `sub`, since another message with its id has come. */
  answerNow(): void {
    this.sink.hurry?.();
    if (this.unanswered) this.caller.answer(this.id);
    this.unanswered = false;
  }

  /** @param exits Whether its id goes on as a view, whose client must see the cells leave. */
  close(exits = false): void {
    this.closed = true;
    this.shown?.stop();
    this.requested?.stop();
    if (exits) {
      if (this.sending) runToEnd(this.sending);
      runToEnd(this.changesTo(new Map(), 'filter'));
    }
    this.sink.close?.(exits);
    this.answerNow();
  }

  private follow(watch: AggregateWatch): void {
    const { boundary } = this.caller;
    watch.stop = this.aggregates.watch(this.writer.stream, watch.query, watch.filter, {
      rows: boundary.wrap((rows, partial) => {
        watch.latest = { rows, partial };
        this.send();
      }),
      failed: boundary.wrap((error) => this.fail(watch, error)),
    });
  }

  private show(watch: AggregateWatch): void {
    this.shown?.stop();
    this.shown = watch;
    this.requested = undefined;
  }

  private fail(watch: AggregateWatch, error: RangecastError): void {
    if (watch === this.requested && this.unanswered) {
      this.requested = undefined;
      this.unanswered = false;
      this.caller.answer(this.id, error);
      if (this.shown === undefined) this.refused();
      return;
    }
    if (!this.gapReported) this.sink.gap([this.id], 'view_full');
    this.gapReported = true;
    watch.stop = this.context.clock.after(RETRY_MS, () => {
      try {
        this.follow(watch);
      } catch (refusal) {
        this.fail(watch, refusal as RangecastError);
      }
    });
  }

  private send(): void {
    if (this.sending || this.closed) return;
    const first = this.requested?.latest !== undefined;
    if (first) this.show(this.requested as AggregateWatch);
    const { shown: watch } = this;
    const latest = watch?.latest;
    if (watch === undefined || latest === undefined) return;
    watch.latest = undefined;
    if (!isSameOutput(this.options, watch.options)) {
      this.sink.close?.(true);
      this.options = watch.options;
      this.sink = outputFor(this.context, this.caller, this.id, this.writer, watch.options);
    }
    const steps = this.changesTo(latest.rows, first ? 'filter' : 'moved');
    this.sending = steps;
    const finish = this.caller.boundary.wrap(() => {
      this.sending = undefined;
      if (this.closed) return;
      if (latest.partial && !this.gapReported) this.sink.gap([this.id], 'source_unreachable');
      this.gapReported = latest.partial;
      if (first && this.unanswered && this.requested === undefined) this.answer();
      this.send();
    });
    pace(this.context, this.sink.backlog, { steps, heldBytes: 0, prepare: () => !this.closed }, finish);
  }

  private answer(): void {
    const answer = (): void => this.caller.answer(this.id);
    this.unanswered = false;
    if (this.sink.whenSent) this.sink.whenSent(answer);
    else answer();
  }

  private *changesTo(rows: CellRows, reason: ExitReason): Steps<boolean> {
    let count = 0;
    for (const [change, key, text] of this.cells.to(rows)) {
      this.sink.change(
        this.id,
        change,
        key,
        { text, version: 0 },
        undefined,
        change === 'exit' ? reason : undefined,
      );
      if (++count % CELLS_PER_STEP === 0) yield;
    }
    return true;
  }
}
