/** Holds each batch from when it is full until it is acknowledged, across connections. */

import { Deferred, ignorable } from '../../core/deferred.js';
import { RangecastError } from '../../protocol/errors.js';
import type { Id, Position } from '../../protocol/messages.js';
import { type EncodedItems, exceeds, openJsonBatch } from '../connection/codec.js';
import type { FrameSender } from '../connection/frame-sender.js';
import { CLIENT_LIMITS, CLIENT_TIMERS } from '../limits.js';
import type { PublishOptions } from '../types.js';
import { BufferPool, type PooledBuffer } from './buffer-pool.js';

/** What a batch is taken to cost beside its events, so that tiny ones are bounded too. */
export const BATCH_OVERHEAD = 512;

/** This client's publishing on one stream. */
export interface StreamSequence {
  readonly stream: string;
  /** The number of the next event or deleted key. */
  next: number;
  /** Where the last acknowledged unkeyed event went, and on which connection it was acknowledged. */
  position: Position | undefined;
  epoch: number;
}

/** One `pub` or `del` message. Every call that adds to it shares its promise. */
export class PublishBatch {
  readonly done = new Deferred();
  /** One for each call, and a single one from when the batch is in the outbox, unless it is shelved. */
  runs: EncodedItems[] = [];
  shelved: PooledBuffer | undefined;
  readonly first: number;
  count = 0;
  size = BATCH_OVERHEAD;

  constructor(
    readonly id: number,
    readonly op: 'pub' | 'del',
    readonly lane: StreamSequence,
    readonly options: PublishOptions,
  ) {
    this.first = lane.next;
    ignorable(this.done.promise);
  }

  /** Keyed events go to their keys' owners, so only the others are ordered by position. */
  get positioned(): boolean {
    return this.op === 'pub' && this.options.key === undefined;
  }
}

export class SendWindow {
  /** Both in the order of sending. All in `sent` come before all in `waiting`, from `head` on. */
  private readonly sent = new Map<Id, PublishBatch>();
  private waiting: (PublishBatch | undefined)[] = [];
  private head = 0;
  private sentSize = 0;
  private readonly shelf = new BufferPool();
  private cancelDoubt: (() => void) | undefined;

  constructor(
    private readonly link: FrameSender,
    private readonly settled: (batch: PublishBatch, error?: RangecastError) => void,
  ) {}

  add(batch: PublishBatch): void {
    // Joined now, the many small runs die young instead of burdening the collector until the `ok`.
    const run = this.link.codec.join(batch.runs);
    batch.shelved = typeof run === 'string' ? this.shelf.put(run) : undefined;
    batch.runs = batch.shelved ? [] : [run];
    // A publisher that has slowed down gives the buffers back.
    if (batch.shelved === undefined && this.sent.size === 0) this.shelf.clear();
    this.waiting.push(batch);
    this.pump();
  }

  /** Sends what the window allows. */
  pump(): void {
    while (this.link.up && this.head < this.waiting.length && this.sentSize < CLIENT_LIMITS.windowBytes) {
      const batch = this.waiting[this.head] as PublishBatch;
      this.waiting[this.head++] = undefined;
      this.send(batch);
    }
    if (2 * this.head > this.waiting.length) {
      this.waiting = this.waiting.slice(this.head);
      this.head = 0;
    }
  }

  /** Takes back what a lost connection did not acknowledge. */
  recall(): void {
    this.waiting = [...this.sent.values(), ...this.waiting.slice(this.head)];
    this.head = 0;
    this.sent.clear();
    this.sentSize = 0;
    this.cancelDoubt?.();
    this.cancelDoubt = undefined;
  }

  clear(): void {
    this.recall();
    this.waiting = [];
  }

  /** Returns whether the answer was to a batch. */
  answer(id: Id, error?: RangecastError, position?: Position): boolean {
    const batch = this.sent.get(id);
    if (!batch) return false;
    this.sent.delete(id);
    this.sentSize -= batch.size;
    if (!error && batch.shelved) this.shelf.recycle(batch.shelved);
    if (!error && batch.positioned) {
      batch.lane.position = position ?? batch.lane.position;
      batch.lane.epoch = this.link.epoch;
    }
    this.pump();
    this.settled(batch, error);
    return true;
  }

  /** The broker could not read a frame, not even its id. A batch that stays unanswered was that frame. */
  doubt(error: RangecastError): void {
    this.cancelDoubt?.();
    const suspects = [...this.sent.keys()];
    this.cancelDoubt = this.link.clock.after(CLIENT_TIMERS.answer, () => {
      for (const id of suspects) this.answer(id, error);
    });
  }

  private send(batch: PublishBatch): void {
    const { op, id, lane, first, options } = batch;
    const { codec, limits, epoch } = this.link;
    const after = batch.positioned && lane.epoch !== epoch ? lane.position : undefined;
    const head = { op, stream: lane.stream, id, first, ...options, after };
    const field = op === 'pub' ? 'events' : 'keys';
    const frame =
      batch.shelved?.frame(openJsonBatch(head, field)) ??
      codec.batch(head, field, batch.runs[0], batch.count);
    if (exceeds(frame, limits.frameBytes)) {
      const cause = `A publish is beyond this broker's limit of ${limits.frameBytes} bytes for a frame.`;
      this.settled(batch, new RangecastError('too_large', cause));
      return;
    }
    this.sent.set(id, batch);
    this.sentSize += batch.size;
    this.link.sendFrame(frame);
  }
}
