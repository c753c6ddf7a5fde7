import type { RangecastError } from '../../protocol/errors.js';
import type { Change, EventData, GapReason } from '../../protocol/messages.js';
import { requestJson } from '../arguments.js';
import { CLIENT_TIMERS } from '../limits.js';
import type { LiveView, TrackOptions } from '../types.js';
import { BaseSubscription, TRANSIENT_ERRORS } from './base-subscription.js';
import type { Consumer } from './consumer.js';

/** The client's copy of a tracked view. Whatever the broker sends, a key's enter and exit alternate. */
export class TrackedView extends BaseSubscription implements LiveView {
  private readonly entries = new Map<string, EventData>();
  private readonly listeners = new Set<() => void>();
  private readonly fields: string;
  private readonly onChange: TrackOptions['onChange'];
  private cached: readonly EventData[] | undefined;
  private changed = false;
  /** While a new connection sends its snapshot: the keys in view that it has not named yet. */
  private unconfirmed: Set<string> | undefined;
  private resyncDue = false;
  /** Set while it is too soon for another resync. */
  private cancelCooldown: (() => void) | undefined;
  private cooldown = CLIENT_TIMERS.resync;

  constructor(consumer: Consumer, stream: string, { margin, onChange, onGap }: TrackOptions) {
    super(consumer, consumer.sender.nextId(), stream, onGap);
    this.fields = `,"track":true${margin === undefined ? '' : `,"margin":${requestJson(margin, 'bad_message')}`}`;
    this.onChange = onChange;
    consumer.subscriptions.set(this.id, this);
  }

  get size(): number {
    return this.entries.size;
  }

  get(key: string | number | bigint): EventData | undefined {
    return this.entries.get(String(key));
  }

  has(key: string | number | bigint): boolean {
    return this.entries.has(String(key));
  }

  keys(): IterableIterator<string> {
    return this.entries.keys();
  }

  values(): IterableIterator<EventData> {
    return this.entries.values();
  }

  [Symbol.iterator](): IterableIterator<[string, EventData]> {
    return this.entries.entries();
  }

  readonly subscribe = (listener: () => void): (() => void) => {
    // Wrapped, so that one function can listen twice and leave once.
    const call = (): void => listener();
    this.listeners.add(call);
    return () => void this.listeners.delete(call);
  };

  readonly snapshot = (): readonly EventData[] => {
    this.cached ??= [...this.entries.values()];
    return this.cached;
  };

  /** A new broker knows nothing of the view, so it sends all of it. */
  resume(): void {
    this.unconfirmed = new Set(this.entries.keys());
    this.resyncDue = false;
    if (this.established) this.restore(this.fields);
  }

  /** After a gap the broker still knows the view, and sends the differences when asked again. */
  resync(reason?: GapReason): void {
    this.resyncDue = true;
    this.cooldown = reason === 'view_full' ? CLIENT_TIMERS.fullViewResync : CLIENT_TIMERS.resync;
    this.advance();
  }

  override advance(): void {
    super.advance();
    if (!this.resyncDue || this.inFlight || this.cancelCooldown || this.closed || !this.consumer.sender.up)
      return;
    this.resyncDue = false;
    this.restore(this.fields);
    this.cancelCooldown = this.consumer.sender.clock.after(this.cooldown, () => {
      this.cancelCooldown = undefined;
      this.advance();
    });
  }

  apply(change: Change, event: EventData, key: string): void {
    const held = this.entries.get(key);
    this.unconfirmed?.delete(key);
    if (change === 'exit') {
      if (this.entries.delete(key)) this.emit('exit', event, key);
    } else if (held === undefined || change === 'move' || !isSame(held, event)) {
      this.entries.set(key, event);
      this.emit(held === undefined ? 'enter' : 'move', event, key);
    }
  }

  /** Ends a batch of changes. */
  notify(): void {
    if (!this.changed) return;
    this.changed = false;
    for (const listener of [...this.listeners]) this.consumer.reporter.guard(listener);
  }

  protected requestFields(): string {
    return this.fields;
  }

  protected confirmed(): void {
    const gone = this.unconfirmed ?? [];
    this.unconfirmed = undefined;
    for (const key of gone) if (!this.closed) this.apply('exit', this.entries.get(key) as EventData, key);
    this.notify();
  }

  protected restoreRefused(error: RangecastError): void {
    if (TRANSIENT_ERRORS.has(error.code)) this.resync();
    else this.fail(error);
  }

  protected ended(): void {
    this.cancelCooldown?.();
  }

  private emit(change: Change, event: EventData, key: string): void {
    this.cached = undefined;
    this.changed = true;
    try {
      this.onChange?.(change, event, key);
    } catch (error) {
      this.consumer.reporter.error(error);
    }
  }
}

/** Deep equality of decoded values. */
function isSame(a: unknown, b: unknown): boolean {
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return Object.is(a, b);
  const members = Object.entries(a);
  return (
    Array.isArray(a) === Array.isArray(b) &&
    members.length === Object.keys(b).length &&
    members.every(([name, item]) => Object.hasOwn(b, name) && isSame(item, (b as EventData)[name]))
  );
}
