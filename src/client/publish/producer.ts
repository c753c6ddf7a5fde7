import { coalesced } from '../../core/clock.js';
import { Deferred, ignorable } from '../../core/deferred.js';
import type { FilterInput } from '../../filter/parse.js';
import { RangecastError } from '../../protocol/errors.js';
import { onAbort } from '../abort.js';
import { checkEvent, checkKey, checkPublishOptions, checkStream, deletionFilterJson } from '../arguments.js';
import type { EncodedItems } from '../connection/codec.js';
import type { FrameSender } from '../connection/frame-sender.js';
import { CLIENT_LIMITS } from '../limits.js';
import { type Reporter, toError } from '../reporter.js';
import type { AbortSource, PublishOptions } from '../types.js';
import { type CountedChunk, encodeChunks, encodeOne, JSON_TEXTS, VALUES } from './encode-items.js';
import { BATCH_OVERHEAD, PublishBatch, SendWindow, type StreamSequence } from './send-window.js';

const DONE = Promise.resolve();

/**
 * Numbers events, gathers them into batches, and reports each batch's outcome to the application. A stream's
 * batches reach the send window in the order of their numbers, and each is settled exactly once.
 */
export class Producer {
  readonly window: SendWindow;
  private readonly sequences = new Map<string, StreamSequence>();
  /** The batch that is being filled on each stream. None outlasts the tick. */
  private readonly open = new Map<string, PublishBatch>();
  private readonly unsettled = new Set<PublishBatch>();
  /** The size of the unsettled batches. */
  private queued = 0;
  private readonly sealSoon: () => void;
  private room: Deferred | undefined;
  /** The first failure that no `flush` has reported. */
  private failure: Error | undefined;
  /** Set once no more is accepted. */
  private refusal: RangecastError | undefined;
  private onIdle: (() => void) | undefined;

  constructor(
    private readonly sender: FrameSender,
    private readonly reporter: Reporter,
    private readonly queueBytes: number,
  ) {
    this.sealSoon = coalesced(sender.clock, () => this.sealAll());
    this.window = new SendWindow(sender, (batch, error) => {
      this.settle(batch, error);
      if (error) this.reporter.error(error);
      if (this.unsettled.size === 0) this.onIdle?.();
    });
  }

  /** The hot path: one event costs its encoding and a push, with no promise of its own. */
  publish(stream: string, input: unknown, options: PublishOptions): Promise<void> {
    try {
      if (Array.isArray(input)) {
        for (let i = 0; i < input.length; i++) checkEvent(input[i], options);
        return this.appendAll('pub', stream, options, encodeChunks(this.sender, VALUES, input));
      }
      checkEvent(input, options);
      const chunk = encodeOne(this.sender, VALUES, input);
      this.admit(chunk.length);
      return this.append('pub', stream, options, chunk, 1).done.promise;
    } catch (error) {
      return this.refuse(error);
    }
  }

  publishJson(stream: string, texts: readonly string[], options: PublishOptions): Promise<void> {
    try {
      return this.appendAll('pub', stream, options, encodeChunks(this.sender, JSON_TEXTS, texts));
    } catch (error) {
      return this.refuse(error);
    }
  }

  delete(stream: string, keys: readonly unknown[]): Promise<void> {
    try {
      for (const key of keys) checkKey(key);
      return this.appendAll('del', stream, {}, encodeChunks(this.sender, VALUES, keys));
    } catch (error) {
      return this.refuse(error);
    }
  }

  deleteWhere(stream: string, filter: FilterInput): Promise<number> {
    try {
      const json = deletionFilterJson(filter);
      const sequence = this.sequenceOf(stream);
      this.sealAll();
      this.admit(json.length);
      const batch = new PublishBatch(this.sender.nextId(), 'del', sequence, {}, json);
      batch.size += json.length;
      this.queued += batch.size;
      this.unsettled.add(batch);
      this.window.add(batch);
      return ignorable(batch.done.promise.then(() => batch.deleted));
    } catch (error) {
      return this.refuse(error);
    }
  }

  ready(): Promise<void> {
    if (this.refusal) return Promise.reject(this.refusal);
    if (this.hasRoom()) return DONE;
    this.room ??= new Deferred();
    return this.room.promise;
  }

  /** One that is aborted leaves the failures to the next. */
  flush(signal?: AbortSource): Promise<void> {
    this.sealAll();
    const earlier = this.failure;
    this.failure = undefined;
    const release = onAbort(signal, () => {
      this.failure = earlier ?? this.failure;
    });
    return this.outcome().then((later) => {
      release();
      if (signal?.aborted) return;
      if (this.failure === later) this.failure = undefined;
      if (earlier ?? later) throw earlier ?? later;
    });
  }

  /** The first failure among the batches that are unsettled now, once all of them have settled. */
  outcome(): Promise<Error | undefined> {
    const promises = Array.from(this.unsettled, (batch) => batch.done.promise);
    return Promise.allSettled(promises).then((all) => all.find((one) => one.status === 'rejected')?.reason);
  }

  /** Accepts no more, and calls back once nothing is unsettled. */
  finish(refusal: RangecastError, onIdle: () => void): void {
    this.stopAccepting(refusal);
    this.sealAll();
    if (this.unsettled.size === 0) onIdle();
    else this.onIdle = onIdle;
  }

  /** Fails all that is unsettled. */
  abandon(cause: RangecastError): void {
    this.stopAccepting(cause);
    this.open.clear();
    this.window.clear();
    if (this.unsettled.size === 0) return;
    let count = 0;
    for (const batch of this.unsettled) count += batch.count;
    const error = new RangecastError(cause.code, `${cause.message} Events not acknowledged: ${count}.`);
    for (const batch of this.unsettled) this.settle(batch, error);
    this.reporter.error(error);
  }

  private stopAccepting(refusal: RangecastError): void {
    this.refusal ??= refusal;
    this.room?.reject(refusal);
    this.room = undefined;
  }

  /** Queuing more than two windows adds no speed. Stopping at half the limit keeps the next publish from being refused. */
  private hasRoom(): boolean {
    return this.queued <= Math.min(2 * CLIENT_LIMITS.windowBytes, this.queueBytes / 2);
  }

  private admit(size: number): void {
    if (this.refusal) throw this.refusal;
    if (this.queued + size <= this.queueBytes) return;
    throw new RangecastError(
      'too_many',
      `More than ${this.queueBytes} bytes would wait for acknowledgement. Await ready() between publishes.`,
    );
  }

  private appendAll(
    op: PublishBatch['op'],
    stream: string,
    options: PublishOptions,
    chunks: CountedChunk[],
  ): Promise<void> {
    this.admit(chunks.reduce((size, { chunk }) => size + chunk.length, 0));
    const promises = new Set<Promise<void>>();
    for (const { chunk, count } of chunks)
      promises.add(this.append(op, stream, options, chunk, count).done.promise);
    const [first = DONE] = promises;
    return promises.size > 1 ? ignorable(Promise.all(promises).then(() => {})) : first;
  }

  private append(
    op: PublishBatch['op'],
    stream: string,
    options: PublishOptions,
    chunk: EncodedItems,
    count: number,
  ): PublishBatch {
    let batch = this.open.get(stream);
    const size = chunk.length + 1;
    if (!batch || !continues(batch, op, options) || batch.size + size > this.sender.batchSize) {
      batch = this.begin(op, stream, options);
    }
    batch.chunks.push(chunk);
    batch.count += count;
    batch.size += size;
    batch.sequence.next += count;
    this.queued += size;
    return batch;
  }

  private begin(
    op: PublishBatch['op'],
    stream: string,
    { radius, key, ttl, order, merge }: PublishOptions,
  ): PublishBatch {
    const options = { radius, key, ttl, order, merge };
    checkPublishOptions(options);
    const sequence = this.sequenceOf(stream);
    // Sealing may call the application, which may publish and so open another.
    for (let full = this.open.get(stream); full; full = this.open.get(stream)) this.seal(full);
    if (this.refusal) throw this.refusal;
    const batch = new PublishBatch(this.sender.nextId(), op, sequence, options);
    this.open.set(stream, batch);
    this.unsettled.add(batch);
    this.queued += BATCH_OVERHEAD;
    this.sealSoon();
    return batch;
  }

  private sequenceOf(stream: string): StreamSequence {
    let sequence = this.sequences.get(stream);
    if (sequence) return sequence;
    checkStream(stream);
    if (this.sequences.size >= CLIENT_LIMITS.streams) {
      throw new RangecastError('too_many', `A client publishes on at most ${CLIENT_LIMITS.streams} streams.`);
    }
    sequence = { stream, next: 1, position: undefined, epoch: 0 };
    this.sequences.set(stream, sequence);
    return sequence;
  }

  private seal(batch: PublishBatch): void {
    this.open.delete(batch.sequence.stream);
    this.window.add(batch);
  }

  private sealAll(): void {
    for (const batch of this.open.values()) this.seal(batch);
  }

  private settle(batch: PublishBatch, error: RangecastError | undefined): void {
    if (!this.unsettled.delete(batch)) return;
    this.queued -= batch.size;
    if (error) {
      this.failure ??= error;
      batch.done.reject(error);
    } else batch.done.resolve();
    if (this.room && this.hasRoom()) {
      this.room.resolve();
      this.room = undefined;
    }
  }

  private refuse(thrown: unknown): Promise<never> {
    const error = toError(thrown);
    this.failure ??= error;
    this.reporter.error(error);
    return ignorable(Promise.reject(error));
  }
}

function continues(batch: PublishBatch, op: PublishBatch['op'], options: PublishOptions): boolean {
  const { radius, key, ttl, order, merge } = batch.options;
  return (
    batch.op === op &&
    key === options.key &&
    radius === options.radius &&
    ttl === options.ttl &&
    order === options.order &&
    merge === options.merge
  );
}
