import { attempt } from '../../core/deferred.js';
import { RecentMap } from '../../core/recent-map.js';
import type { FilterInput } from '../../filter/parse.js';
import { RangecastError } from '../../protocol/errors.js';
import { stringifyJson } from '../../protocol/json.js';
import type { Aggregate, Change, EventData, ExitReason, GapReason } from '../../protocol/messages.js';
import { filterJson, membersJson } from '../arguments.js';
import { CLIENT_LIMITS, CLIENT_TIMERS } from '../limits.js';
import type { LiveView, TrackOptions } from '../types.js';
import { BaseSubscription, TRANSIENT_ERRORS } from './base-subscription.js';
import type { Consumer } from './consumer.js';
import type { ViewGroup } from './view-group.js';

/** The client's copy of a tracked view. Whatever the broker sends, a key's enter and exit alternate. */
export class TrackedView extends BaseSubscription implements LiveView {
  /** The unanswered `sub` asks for a replay. */
  resuming = false;
  private readonly entries = new Map<string, EventData>();
  /** Of each value. A replay must not put an older one in its place. */
  private readonly versions = new Map<string, number>();
  /** The same for keys that have left. */
  private readonly exits = new RecentMap<string, number>(CLIENT_LIMITS.viewExits);
  private readonly listeners = new Set<() => void>();
  private readonly fields: string;
  private readonly onChange: TrackOptions['onChange'];
  /** The last `aggregate` that was asked for, as a JSON member, or empty. It goes with each filter. */
  private cells: string;
  private cached: readonly EventData[] | undefined;
  private changed = false;
  /** Until a new connection answers: the keys in view that it has not named, and that a snapshot would end. */
  private unconfirmed: Set<string> | undefined;
  private resyncDue = false;
  /** Set while it is too soon for another resync. */
  private cancelCooldown: (() => void) | undefined;
  private cooldown = CLIENT_TIMERS.resync;

  /** `members` are its options for the broker, as JSON members that each start with a comma. */
  constructor(
    consumer: Consumer,
    private readonly group: ViewGroup,
    members: string,
    options: TrackOptions,
  ) {
    super(consumer, consumer.sender.nextId(), group.stream, options);
    this.fields = `,"track":true${members}${group.resumeField}`;
    this.cells = membersJson({ aggregate: options.aggregate });
    this.onChange = options.onChange;
    group.members.set(this.id, this);
    consumer.subscriptions.set(this.id, this);
  }

  override update(filter?: FilterInput, changes: { aggregate?: Aggregate } = {}): Promise<void> {
    const { aggregate } = changes;
    this.consumer.reporter.checkOptions('update', changes);
    if (this.closed || (this.cells === '' && aggregate === undefined)) return super.update(filter);
    return attempt(() => {
      if (this.cells === '')
        throw new RangecastError(
          'bad_message',
          'A view of values cannot become one of cells. Track another.',
        );
      const [json, before] = [filterJson(filter), this.cells];
      const cells = membersJson({ aggregate }) || before;
      const outcome = this.request(json + cells);
      this.cells = cells;
      outcome.catch(() => {
        if (this.cells === cells) this.cells = before;
      });
      return outcome;
    });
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

  /** The next broker knows nothing of the view. Whether it replays or sends a snapshot, that brings it up to date. */
  override requeue(): void {
    super.requeue();
    this.unconfirmed = new Set(this.entries.keys());
    this.resuming = false;
    this.resyncDue = false;
  }

  /** The fields of a `sub` that asks for a replay, unless it would not fit a frame. `cursor` is a JSON member, or empty. */
  resumeFields(cursor: string): string | undefined {
    const keys = [...this.entries.keys()];
    const versions = keys.map((key) => this.versions.get(key) ?? 0);
    const exits = this.exits.entries().filter(([key]) => !this.entries.has(key));
    const start = `${this.fields},"resume":{"keys":${JSON.stringify(keys)},"versions":${stringifyJson(versions)}${cursor}`;
    const named = exits.length === 0 ? [] : [`${start},"exits":${stringifyJson(exits)}}`];
    return [...named, `${start}}`].find((each) =>
      this.consumer.sender.fits(this.message(this.filter as string, each)),
    );
  }

  /** Asks a new broker for a snapshot, in place of the changes since the last connection. */
  startOver(): void {
    this.resuming = false;
    this.interrupted = true;
    this.restore(this.fields);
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

  apply(change: Change, event: EventData, key: string, version?: number, reason?: ExitReason | null): void {
    const held = this.entries.get(key);
    this.unconfirmed?.delete(key);
    if (version !== undefined && change !== 'exit') this.versions.set(key, version);
    else if (this.versions.size > 0) this.versions.delete(key);
    if (change === 'exit') {
      if (version !== undefined) this.exits.set(key, version);
      if (held === undefined) return;
      this.entries.delete(key);
      // A broker that resumed the view may know the key alone.
      this.emit('exit', isEmpty(event) ? held : event, key, reason ?? 'moved');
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

  protected confirmed(resumed: boolean): void {
    // A broker that has been told the keys sends their exits itself, and keeps them through a partial snapshot.
    const told = resumed || (this.resuming && this.group.brokerResumes);
    const gone = told ? [] : (this.unconfirmed ?? []);
    this.resuming = false;
    this.unconfirmed = undefined;
    for (const key of gone) if (!this.closed) this.apply('exit', this.entries.get(key) as EventData, key);
    this.notify();
    if (!this.closed) this.group.confirmed(this, resumed);
  }

  protected restoreRefused(error: RangecastError): void {
    if (this.resuming) this.startOver();
    else if (TRANSIENT_ERRORS.has(error.code)) {
      this.resync();
      this.group.answered(this, false);
    } else this.fail(error);
  }

  protected ended(): void {
    this.cancelCooldown?.();
    this.group.leave(this);
  }

  private emit(change: Change, event: EventData, key: string, reason?: ExitReason): void {
    this.cached = undefined;
    this.changed = true;
    try {
      const result =
        reason === undefined
          ? this.onChange?.(change, event, key)
          : this.onChange?.(change, event, key, reason);
      if (result !== undefined) this.consumer.reporter.returned(result);
    } catch (error) {
      this.consumer.reporter.thrown(error);
    }
  }
}

function isEmpty(event: EventData): boolean {
  for (const _ in event) return false;
  return true;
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
