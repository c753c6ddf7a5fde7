import type { Steps } from '../core/scheduler.js';
import type { FailureDetector } from '../log/failure-detector.js';
import type { LogContext } from '../log/journal.js';
import type { SourceTable } from '../log/source-table.js';
import type { EventBlock } from '../match/event-block.js';
import type { Roster } from '../roster/roster.js';
import type { Routes } from '../roster/routes.js';
import { EXPIRY, type RowObserver, type WriteObserver } from '../store/owner.js';
import type { StoredValue } from '../store/store.js';
import type { ValueService } from '../store/value-service.js';
import type { Write } from '../store/write.js';
import { timeTextOf } from '../store/write-rules.js';
import { FenceEvaluator, type KeyUpdate, nextTimer } from './evaluator.js';
import { FENCE_STREAM } from './fence.js';
import { FenceAnnouncer } from './fence-announcer.js';
import { FenceDirectory } from './fence-directory.js';
import { FenceSet } from './fence-set.js';
import { FenceSweep } from './fence-sweep.js';
import { KeyVisits } from './key-visits.js';
import { VisitPublisher } from './visit-publisher.js';

const TIMERS_PER_STEP = 5000;

/**
 * This broker's part of the stored fences: it judges each write of a key that it owns, and each change of a fence, and
 * runs the timers of `dwell` and `idle`. All of it is derived from the values, so an heir goes on where an owner stopped.
 */
export class FenceService implements WriteObserver {
  readonly directory: FenceDirectory;
  readonly announcer: FenceAnnouncer;
  private readonly evaluator: FenceEvaluator;
  private readonly publisher: VisitPublisher;
  private readonly sweep: FenceSweep;
  /** The keys with a timer, each with a time before which none of its timers is due. */
  private readonly timers = new Map<StoredValue, number>();
  private nextTimer = Number.POSITIVE_INFINITY;
  /** Keys may have come that have not been judged here. */
  private sweepDue = true;
  private sweeping = false;
  private checkingTimers = false;

  constructor(
    private readonly context: LogContext,
    roster: Roster,
    routes: Routes,
    sources: SourceTable,
    detector: Pick<FailureDetector, 'incomplete'>,
    private readonly values: ValueService,
  ) {
    const paused = (): boolean => !values.writable || this.publisher.full;
    this.evaluator = new FenceEvaluator(context);
    this.publisher = new VisitPublisher(context, sources, values);
    this.sweep = new FenceSweep(
      context,
      values,
      (stream, items, events) => this.judge(stream, items, events),
      paused,
    );
    this.directory = new FenceDirectory(context, values.queries, (edits, done) =>
      this.sweep.edited(edits, done),
    );
    this.announcer = new FenceAnnouncer(context, roster, routes, detector, this.directory);
    values.observe(this, (winner, loser) => this.compare(winner, loser));
    roster.onChange(() => this.invalidate());
  }

  get ready(): boolean {
    return this.directory.loaded;
  }

  accepts(stream: string): boolean {
    const { directory } = this;
    if (!directory.loaded && this.values.handedOver) directory.tick();
    return (
      stream === FENCE_STREAM || (directory.loaded && !(directory.sets.has(stream) && this.publisher.full))
    );
  }

  begin({ stream, events, publisher, order }: Write, touched: StoredValue[]): RowObserver | undefined {
    const set = this.directory.sets.get(stream);
    if (set === undefined) return undefined;
    const { clock, mesh } = this.context;
    const update: KeyUpdate = {
      set,
      reason: events !== undefined ? 'moved' : publisher === EXPIRY ? 'expired' : 'deleted',
      events,
      now: mesh.versions.next(),
      timeOf: events && order !== undefined ? (row) => timeTextOf(events.text(row), order) : undefined,
    };
    const now = clock.now();
    return (item, row) => {
      const changed = this.evaluator.update(item, update, row);
      if (changed) this.watch(item, set);
      if (!item.extra?.pending) return;
      KeyVisits.of(item);
      this.publisher.add(item, now);
      touched.push(item);
    };
  }

  replicated(touched: readonly StoredValue[], upTo: number): void {
    this.publisher.confirm(touched, upTo);
  }

  /** Values or fences may have changed without a write here. */
  invalidate(): void {
    this.sweepDue = true;
    this.directory.invalidate();
  }

  tick(): void {
    const { values, directory } = this;
    const { scheduler, mesh } = this.context;
    if (!values.handedOver || values.retired) return;
    directory.tick();
    this.publisher.tick();
    if (this.sweepDue && !this.sweeping && directory.loaded) {
      this.sweepDue = false;
      this.sweeping = true;
      const streams = [...values.store.tables.values()].filter(
        ({ stream, hasExtras }) => hasExtras || directory.sets.has(stream),
      );
      this.sweep.all(
        streams.map(({ stream }) => stream),
        () => {
          this.sweeping = false;
        },
      );
    }
    if (this.checkingTimers || this.timers.size === 0 || mesh.versions.next() < this.nextTimer) return;
    this.checkingTimers = true;
    scheduler.run(this.checkTimers(), () => {
      this.checkingTimers = false;
    });
  }

  private judge(stream: string, items: readonly StoredValue[], events: EventBlock): void {
    const { directory, values } = this;
    const { memory, mesh } = this.context;
    const set = directory.sets.get(stream) ?? new FenceSet(stream, memory);
    const update: KeyUpdate = {
      set,
      reason: 'filter',
      events,
      now: mesh.versions.next(),
      knownUpTo: directory.knownUpTo,
    };
    const changed: StoredValue[] = [];
    items.forEach((item, row) => {
      if (this.evaluator.update(item, row < events.count ? update : { ...update, events: undefined }, row)) {
        values.amend(item);
        changed.push(item);
      } else if (KeyVisits.of(item)?.pending) this.publisher.add(item);
      this.watch(item, set);
    });
    if (changed.length > 0) this.publisher.copy(changed);
  }

  private watch(item: StoredValue, set: FenceSet): void {
    if (set.timed === 0) return;
    const due = nextTimer(item, set);
    if (due === Number.POSITIVE_INFINITY) this.timers.delete(item);
    else this.timers.set(item, due);
    this.nextTimer = Math.min(this.nextTimer, due);
  }

  private *checkTimers(): Steps {
    const { values, timers } = this;
    const entries = timers.entries();
    this.nextTimer = Number.POSITIVE_INFINITY;
    for (let more = true; more; yield) {
      if (!values.writable) {
        this.nextTimer = 0;
        return;
      }
      const now = this.context.mesh.versions.next();
      const changed: StoredValue[] = [];
      for (let seen = 0; seen < TIMERS_PER_STEP && more; seen++) {
        const { value: entry, done } = entries.next();
        more = !done;
        if (done) break;
        const [item, due] = entry;
        const set = this.directory.sets.get(item.table.stream);
        if (due > now) this.nextTimer = Math.min(this.nextTimer, due);
        else if (!set?.timed || !values.owns(item)) timers.delete(item);
        else {
          if (this.evaluator.checkTimers(item, set, now)) changed.push(item);
          this.watch(item, set);
        }
      }
      for (const item of changed) values.amend(item);
      if (changed.length > 0) this.publisher.copy(changed);
    }
  }

  /** Two states of one key have met. If each owner has made changes that the other lacked, their events do not add up. */
  private compare(winner: string | undefined, loser: string): void {
    const lost = KeyVisits.parse(loser);
    if ((winner === undefined ? new KeyVisits() : KeyVisits.parse(winner)).follows(lost)) return;
    for (const [stream] of [...lost.published, ...lost.outbox]) this.publisher.reportGap(stream);
  }
}
