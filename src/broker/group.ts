import type { Change, Cursor, EventsMessage, GapReason, Id } from '../protocol/messages.js';
import type { Context } from '../routing/context.js';
import { offsetOf, type Run } from '../routing/run.js';
import type { Seen, Watcher } from '../state/tracker.js';
import type { CatchUp } from './catch-up.js';
import type { Channel } from './channel.js';
import { encodeCborParcel, type Parcel } from './encode.js';
import { encodeJsonParcel } from './json-parcel.js';
import type { Outbox } from './outbox.js';

/** Brokers' clocks may differ by this much without a resume missing a source that it has not met. */
const CLOCK_MARGIN = 2000;
const GAP_IDS = 10_000;

/** The connection of a group. */
export interface Recipient {
  readonly outbox: Outbox;
  /** It has said `hello`, and so gets event ids and cursors. */
  readonly greeted: boolean;
}

/** The subscriptions of one connection to one stream that share a cursor, and the messages to them. */
export class Group implements Watcher {
  /** Subscriptions, pending ones included. */
  size = 0;
  /** The share of the run being delivered. */
  parcel: Parcel | undefined;
  /** Present until a resuming group has caught up. */
  catchUp: CatchUp | undefined;
  /** Set when the first subscription becomes active. */
  floor: number | undefined;
  private cursorFrame = -1;

  constructor(
    private readonly context: Context,
    private readonly recipient: Recipient,
    readonly channel: Channel,
    readonly name: string,
  ) {}

  get outbox(): Outbox {
    return this.recipient.outbox;
  }

  begin(now: number): void {
    this.floor ??= now - CLOCK_MARGIN;
  }

  /** Sends the parcel in hand, if any, and starts another. */
  nextParcel(source: string, run: Run): Parcel {
    this.sendParcel(source, run);
    this.parcel = { rows: [], ends: [], ids: [], bytes: 0 };
    return this.parcel;
  }

  sendParcel(source: string, run: Run): void {
    const { parcel, outbox } = this;
    if (parcel === undefined) return;
    this.parcel = undefined;
    const { rows } = parcel;
    const head: Partial<EventsMessage> = { op: 'events', stream: this.channel.stream };
    let at: number[] | undefined;
    if (this.recipient.greeted) {
      const { keyed } = run;
      at = run.at === undefined ? rows : rows.map((row) => offsetOf(run, row));
      if (this.name !== '') head.group = this.name;
      head.source = source;
      head.base = run.base;
      head.publisher = run.publisher;
      if (keyed === undefined) head.first = run.first;
      else {
        head.key = keyed.attribute;
        head.numbers = rows.map((row) => keyed.numbers[row]);
      }
    }
    this.context.counters.delivered += rows.length;
    outbox.push(
      outbox.format === 'json'
        ? encodeJsonParcel(JSON.stringify(head), run.events, parcel, at)
        : encodeCborParcel(head, run.events, parcel, at),
    );
  }

  sendGap(ids: readonly Id[], reason: GapReason): void {
    const { stream } = this.channel;
    for (let first = 0; first < ids.length; first += GAP_IDS) {
      this.context.counters.gaps++;
      this.outbox.send({ op: 'gap', stream, subs: ids.slice(first, first + GAP_IDS), reason });
    }
  }

  /** At most one for each frame, however many subscriptions are answered in it. */
  sendCursor(): void {
    const { floor, outbox, name } = this;
    if (!this.recipient.greeted || floor === undefined || this.cursorFrame === outbox.frames) return;
    this.cursorFrame = outbox.frames;
    const cursor = this.catchUp?.cursor ?? this.liveCursor(floor);
    outbox.send({ op: 'cursor', stream: this.channel.stream, group: name === '' ? undefined : name, cursor });
  }

  change(id: Id, change: Change, key: string, seen: Seen): void {
    this.outbox.change(this.channel.stream, id, change, key, seen);
  }

  doubt(id: Id, reason: GapReason): void {
    this.sendGap([id], reason);
  }

  private liveCursor(floor: number): Cursor {
    const { clock, timers } = this.context;
    const time = Math.floor(clock.now());
    // Sources that stopped long ago leave the cursor, so the floor must have passed them by then.
    const horizon = time - timers.sourceMemory * 0.9;
    return { v: 1, time, floor: Math.floor(Math.max(floor, horizon)), ...this.channel.sequencer.positions() };
  }
}
