import type { Backlog } from '../consume/delivery.js';
import type { BrokerContext } from '../protocol/context.js';
import type { Change, ExitReason, GapReason, Id } from '../protocol/messages.js';
import type { Cause, VersionedValue, ViewSink } from './view.js';

/** What a change takes in a message beside its key and text. */
const CHANGE_BYTES = 24;
/** What an unsent change holds beside its text, and the time of a key's last one. */
const UNSENT_BYTES = 160;
const RECENT_BYTES = 64;
/** A timer runs for at least this long, or a quarter of the period, so that keys that are due together share a message. */
const MOST_SLACK = 50;

/** How much may be sent to a client now. */
export interface SendAllowance {
  readonly room: number;
  wait(task: () => void): void;
  sent(bytes: number): void;
}

/** All that has happened to a key since its client last heard of it. */
interface UnsentChange {
  /** The client has the key in view. */
  readonly held: boolean;
  value: VersionedValue;
  /** Set if the key is outside now. */
  reason: ExitReason | undefined;
  /** A snapshot has changed it. */
  awaited: boolean;
}

/**
 * Passes on one view's changes: each key's at most once in a period, oldest first, and only as the client reads.
 * Meanwhile a key's changes merge into one, so it never holds more than one for each key.
 */
export class Conflator implements ViewSink {
  /** A snapshot need not wait for the client, since its changes wait here. */
  readonly backlog: Backlog = { pending: 0, reserved: 0, whenDrained: (task) => task() };
  /** Those that may be sent, and those whose key has had a change within the period. */
  private readonly due = new Map<string, UnsentChange>();
  private readonly early = new Map<string, UnsentChange>();
  /** When each key was sent, for a period. */
  private readonly recent = new Map<string, number>();
  private awaited = 0;
  private afterSnapshot: (() => void) | undefined;
  private scheduled = false;
  private cancelTimer: (() => void) | undefined;
  private bytes = 0;
  private counted = 0;

  /** @param present Gives the form of a value that is sent. */
  constructor(
    private readonly context: BrokerContext,
    private readonly id: Id,
    private readonly period: number,
    private readonly allowance: SendAllowance,
    private readonly next: ViewSink,
    private readonly present: (value: VersionedValue) => VersionedValue,
  ) {}

  change(
    _id: Id,
    change: Change,
    key: string,
    value: VersionedValue,
    cause?: Cause,
    reason?: ExitReason,
  ): void {
    const { due, early } = this;
    const unsent = due.get(key) ?? early.get(key) ?? this.add(key, change, value);
    this.bytes += value.text.length - unsent.value.text.length;
    unsent.value = value;
    unsent.reason = reason;
    if (change === 'exit' && !unsent.held) this.remove(key, unsent);
    else if (cause === undefined && !unsent.awaited) {
      unsent.awaited = true;
      this.awaited++;
    }
    this.schedule();
  }

  gap(ids: readonly Id[], reason: GapReason): void {
    this.next.gap(ids, reason);
  }

  /** Runs a task once the snapshots so far have been passed on, or at `hurry`. */
  whenSent(task: () => void): void {
    this.hurry();
    if (this.awaited === 0) task();
    else this.afterSnapshot = task;
  }

  hurry(): void {
    const task = this.afterSnapshot;
    this.afterSnapshot = undefined;
    task?.();
  }

  /** @param flush Whether the client is still owed what has not been sent. */
  close(flush: boolean): void {
    for (const changes of [this.due, this.early])
      for (const [key, unsent] of changes) {
        if (flush) this.send(key, unsent);
        else this.remove(key, unsent);
      }
    this.recent.clear();
    this.cancelTimer?.();
    this.count();
    this.hurry();
  }

  private add(key: string, change: Change, value: VersionedValue): UnsentChange {
    const unsent = { held: change !== 'enter', value, reason: undefined, awaited: false };
    (this.recent.has(key) ? this.early : this.due).set(key, unsent);
    this.bytes += UNSENT_BYTES + value.text.length;
    return unsent;
  }

  private remove(key: string, unsent: UnsentChange): void {
    if (!this.due.delete(key)) this.early.delete(key);
    this.bytes -= UNSENT_BYTES + unsent.value.text.length;
    if (unsent.awaited) this.awaited--;
  }

  /** Returns about how many bytes it has sent. */
  private send(key: string, unsent: UnsentChange): number {
    const { held, reason } = unsent;
    const value = this.present(unsent.value);
    this.remove(key, unsent);
    this.next.change(this.id, reason ? 'exit' : held ? 'move' : 'enter', key, value, undefined, reason);
    return CHANGE_BYTES + key.length + value.text.length;
  }

  private readonly schedule = (): void => {
    if (this.scheduled) return;
    this.scheduled = true;
    this.count();
    this.allowance.wait(() => this.context.scheduler.defer(() => this.pump()));
  };

  private pump(): void {
    const { due, early, recent, allowance, period } = this;
    const { clock } = this.context;
    const now = clock.now();
    let nextAt: number | undefined;
    for (const [key, sentAt] of recent) {
      if (sentAt + period > now) {
        nextAt = sentAt + period;
        break;
      }
      recent.delete(key);
      const unsent = early.get(key);
      if (early.delete(key)) due.set(key, unsent as UnsentChange);
    }
    const { room } = allowance;
    let bytes = 0;
    for (const [key, unsent] of due) {
      if (bytes >= room) break;
      bytes += this.send(key, unsent);
      if (period === 0) continue;
      recent.set(key, now);
      nextAt ??= now + period;
    }
    allowance.sent(bytes);
    this.scheduled = false;
    this.count();
    if (this.awaited === 0) this.hurry();
    if (due.size > 0) this.schedule();
    else if (nextAt !== undefined) this.wakeIn(Math.max(nextAt - now, Math.min(period / 4, MOST_SLACK)));
  }

  private wakeIn(ms: number): void {
    this.cancelTimer ??= this.context.clock.after(ms, () => {
      this.cancelTimer = undefined;
      this.schedule();
    });
  }

  private count(): void {
    const bytes = this.bytes + RECENT_BYTES * this.recent.size;
    this.context.memory.add('views', bytes - this.counted);
    this.counted = bytes;
  }
}
