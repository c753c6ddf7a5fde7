import { Deferred, ignorable } from '../../core/deferred.js';
import { RangecastError } from '../../protocol/errors.js';
import type { Id, OkMessage, Position } from '../../protocol/messages.js';
import { type EncodedItems, exceeds, openJsonBatch } from '../connection/codec.js';
import type { FrameSender } from '../connection/frame-sender.js';
import type { SocketFrame } from '../connection/socket.js';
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
  /** One for each call. The send window joins them into one, or moves them to `pooled`. */
  chunks: EncodedItems[] = [];
  pooled: PooledBuffer | undefined;
  readonly first: number;
  count = 0;
  size = BATCH_OVERHEAD;
  /** For a deletion by filter: how many values matched, once it is answered. */
  deleted = 0;

  /** @param filter For a deletion by filter, as JSON. It has no items, and takes no numbers. */
  constructor(
    readonly id: number,
    readonly op: 'pub' | 'del',
    readonly sequence: StreamSequence,
    readonly options: PublishOptions,
    readonly filter?: string,
  ) {
    this.first = sequence.next;
    ignorable(this.done.promise);
  }

  /** Keyed events go to their keys' owners, so only the others are ordered by position. */
  get positioned(): boolean {
    return this.op === 'pub' && this.options.key === undefined;
  }
}

/**
 * Holds each batch from when it is sealed until it is answered, and limits the bytes in flight. A new
 * connection gets the unanswered batches again, in their first order and with the same numbers.
 * A deletion by filter has no numbers by which a broker could tell a repeat, so it is in flight alone.
 */
export class SendWindow {
  /** Both in the order of sending. All in `sent` come before all in `waiting`, from `head` on. */
  private readonly sent = new Map<Id, PublishBatch>();
  private waiting: (PublishBatch | undefined)[] = [];
  private head = 0;
  private sentSize = 0;
  private held = false;
  /** The batch that was sent last is a deletion by filter. */
  private deleting = false;
  private readonly pool = new BufferPool();
  private cancelAnswerTimeout: (() => void) | undefined;

  constructor(
    private readonly sender: FrameSender,
    private readonly settled: (batch: PublishBatch, error?: RangecastError) => void,
  ) {}

  get inFlight(): boolean {
    return this.sent.size > 0;
  }

  /** While this is on, batches wait although the connection is up. */
  hold(on: boolean): void {
    this.held = on;
    this.pump();
  }

  add(batch: PublishBatch): void {
    if (batch.filter === undefined) {
      // Joined now, the many small chunks die young instead of burdening the collector until the `ok`.
      const chunk = this.sender.codec.join(batch.chunks);
      batch.pooled = typeof chunk === 'string' ? this.pool.put(chunk) : undefined;
      batch.chunks = batch.pooled ? [] : [chunk];
    }
    // A publisher that has slowed down gives the buffers back.
    if (batch.pooled === undefined && this.sent.size === 0) this.pool.clear();
    this.waiting.push(batch);
    this.pump();
  }

  /** Sends what the window allows. */
  pump(): void {
    if (this.held) return;
    while (this.sender.up && this.head < this.waiting.length && this.sentSize < CLIENT_LIMITS.windowBytes) {
      const batch = this.waiting[this.head] as PublishBatch;
      if (this.inFlight && (this.deleting || batch.filter !== undefined)) break;
      this.waiting[this.head++] = undefined;
      this.send(batch);
    }
    if (2 * this.head > this.waiting.length) {
      this.waiting = this.waiting.slice(this.head);
      this.head = 0;
    }
  }

  /** Queues again what a lost connection did not acknowledge, ahead of what is waiting. */
  requeue(): void {
    this.waiting = [...this.sent.values(), ...this.waiting.slice(this.head)];
    this.head = 0;
    this.sent.clear();
    this.sentSize = 0;
    this.cancelAnswerTimeout?.();
    this.cancelAnswerTimeout = undefined;
  }

  clear(): void {
    this.requeue();
    this.waiting = [];
  }

  /** Returns whether the answer was to a batch. */
  answer(id: Id, error?: RangecastError, ok?: OkMessage): boolean {
    const batch = this.sent.get(id);
    if (!batch) return false;
    this.sent.delete(id);
    this.sentSize -= batch.size;
    if (!error && batch.pooled) this.pool.recycle(batch.pooled);
    if (!error && batch.positioned) {
      batch.sequence.position = ok?.position ?? batch.sequence.position;
      batch.sequence.epoch = this.sender.epoch;
    }
    batch.deleted = ok?.count ?? 0;
    this.pump();
    this.settled(batch, error);
    return true;
  }

  /** For an error without an id: the broker could not read some frame. Fails the batches that stay unanswered. */
  failUnanswered(error: RangecastError): void {
    this.cancelAnswerTimeout?.();
    const ids = [...this.sent.keys()];
    this.cancelAnswerTimeout = this.sender.clock.after(CLIENT_TIMERS.answer, () => {
      for (const id of ids) this.answer(id, error);
    });
  }

  private frameOf(batch: PublishBatch): SocketFrame {
    const { op, id, sequence, first, options, filter } = batch;
    const { codec, epoch } = this.sender;
    if (filter !== undefined)
      return codec.frame(
        `{"op":"del","id":${id},"stream":${JSON.stringify(sequence.stream)},"filter":${filter}}`,
      );
    const after = batch.positioned && sequence.epoch !== epoch ? sequence.position : undefined;
    const head = { op, stream: sequence.stream, id, first, ...options, after };
    const field = op === 'pub' ? 'events' : 'keys';
    return (
      batch.pooled?.frame(openJsonBatch(head, field)) ??
      codec.batch(head, field, batch.chunks[0], batch.count)
    );
  }

  private send(batch: PublishBatch): void {
    const { limits } = this.sender;
    const frame = this.frameOf(batch);
    if (exceeds(frame, limits.frameBytes)) {
      const cause = `A publish is beyond this broker's limit of ${limits.frameBytes} bytes for a frame.`;
      this.settled(batch, new RangecastError('too_large', cause));
      return;
    }
    this.sent.set(batch.id, batch);
    this.deleting = batch.filter !== undefined;
    this.sentSize += batch.size;
    this.sender.sendFrame(frame);
  }
}
