import { Deferred } from '../../core/deferred.js';
import type { RangecastError } from '../../protocol/errors.js';
import type { EventData } from '../../protocol/messages.js';
import { CLIENT_LIMITS } from '../limits.js';
import type { Entry, SubscribeOptions } from '../types.js';
import type { Consumer } from './consumer.js';
import type { ClientCursor } from './cursor.js';
import type { Delivery } from './delivery.js';
import { HandledSubscription } from './subscription.js';
import type { GroupStart, SubscriptionGroup } from './subscription-group.js';

/**
 * A subscription whose events wait for an async iterator. When too many wait it pauses: it leaves the
 * broker, and comes back from its own cursor once the reader has caught up. Not reading the socket instead
 * would hold up every other subscription, and deadlock a loop that awaits a publish.
 */
export class IteratedSubscription extends HandledSubscription {
  private readonly queue = new EventQueue(() => this.taken());
  private readonly capacity: number;
  /** Runs between messages, where the group's cursor covers exactly what has been queued. */
  private readonly pauseIfOpen = (): void => {
    if (!this.closed) this.pause();
  };
  /** While paused: where to resume. */
  private pausedAt: GroupStart | undefined;
  /** The oldest event that was still waiting when the application closed it. */
  private unread: Delivery | undefined;
  /** It has reached its `until`, so what waits is still to be read. */
  private completed = false;

  constructor(consumer: Consumer, group: SubscriptionGroup, options: SubscribeOptions) {
    super(consumer, group, (_, info) => this.enqueue(info as Delivery), options);
    this.capacity = Math.max(1, options.buffer ?? CLIENT_LIMITS.iteratorEvents);
  }

  override [Symbol.asyncIterator](): AsyncIterator<EventData> {
    return this.iterate((delivery) => delivery.event);
  }

  override entries(): AsyncIterableIterator<Entry> {
    return this.iterate((delivery) => ({
      event: delivery.event,
      id: delivery.id,
      get cursor() {
        return delivery.cursor;
      },
    }));
  }

  /** A reader that is not waiting for an event may still be at work on the last. */
  override advanced(): void {
    if (this.queue.awaited) this.offerCursor();
  }

  override complete(): void {
    this.completed = true;
    super.complete();
  }

  override close(): Promise<void> {
    if (this.completed) this.discard();
    return super.close();
  }

  /** The reader may be awaiting this very update, so a paused subscription resumes for it. */
  override advance(): void {
    if (this.queued) this.unpause();
    super.advance();
  }

  protected override position(): ClientCursor {
    return (this.unread ?? this.queue.oldest)?.before ?? this.pausedAt?.cursor ?? super.position();
  }

  protected override ended(error: RangecastError | undefined): void {
    super.ended(error);
    this.consumer.paused.delete(this);
    if (!error && !this.completed) this.discard();
    this.queue.finish(error);
  }

  private discard(): void {
    this.unread ??= this.queue.oldest;
    this.queue.clear();
  }

  private iterate<T>(pick: (delivery: Delivery) => T): AsyncIterableIterator<T> {
    return this.queue.iterator(
      pick,
      () => this.offerCursor(),
      () => void this.close(),
    );
  }

  private enqueue(delivery: Delivery): void {
    this.queue.push(delivery);
    if (this.queue.length >= this.capacity) this.group.messageEnded.wait(this.pauseIfOpen);
  }

  private pause(): void {
    const { inFlight, group, consumer } = this;
    if (!this.established && typeof inFlight === 'object' && group.name !== '') {
      // A replay can fill the buffer before its `ok`, and nobody reads until `subscribe` has resolved.
      this.answer();
    } else if (this.queued || typeof inFlight === 'object') return;
    this.inFlight = undefined;
    this.pausedAt = group.fork();
    group.leave(this);
    consumer.subscriptions.delete(this.id);
    consumer.paused.add(this);
    void consumer.unsubscribe(this.id);
    // Events for the old id may still be on their way.
    this.id = consumer.sender.nextId();
  }

  private taken(): void {
    if (this.queue.length <= this.capacity / 4) this.unpause();
  }

  private unpause(): void {
    if (!this.pausedAt || this.closed) return;
    this.consumer.paused.delete(this);
    this.join(this.consumer.ownGroup(this.stream, this.pausedAt));
    this.pausedAt = undefined;
    if (this.consumer.sender.up) this.group.resume();
  }
}

/** Events that wait for an async iterator to take them. */
class EventQueue {
  /** Two stacks make the queue: `outgoing` is in reverse. */
  private incoming: Delivery[] = [];
  private outgoing: Delivery[] = [];
  private readonly readers: Deferred<Delivery | undefined>[] = [];
  private finished = false;
  private error: Error | undefined;

  /** `taken` is called whenever the application has taken an event that had to wait. */
  constructor(private readonly taken: () => void) {}

  get length(): number {
    return this.incoming.length + this.outgoing.length;
  }

  get awaited(): boolean {
    return this.readers.length > 0;
  }

  get oldest(): Delivery | undefined {
    return this.outgoing.at(-1) ?? this.incoming[0];
  }

  push(delivery: Delivery): void {
    if (this.readers.length > 0) this.readers.shift()?.resolve(delivery);
    else this.incoming.push(delivery);
  }

  clear(): void {
    this.incoming = [];
    this.outgoing = [];
  }

  /** The reader gets what is waiting, and then the error or the end. */
  finish(error: Error | undefined): void {
    this.finished = true;
    this.error = error;
    for (const reader of this.readers.splice(0)) {
      if (error) reader.reject(error);
      else reader.resolve(undefined);
    }
  }

  /** `asked` is called when the reader comes for an event, and so is done with the last. */
  iterator<T>(
    pick: (delivery: Delivery) => T,
    asked: () => void,
    leave: () => void,
  ): AsyncIterableIterator<T> {
    const result = (delivery?: Delivery): IteratorResult<T> =>
      delivery ? { done: false, value: pick(delivery) } : { done: true, value: undefined };
    return {
      next: () => {
        asked();
        const delivery = this.take();
        if (delivery) return Promise.resolve(result(delivery));
        if (this.finished) return this.error ? Promise.reject(this.error) : Promise.resolve(result());
        const reader = new Deferred<Delivery | undefined>();
        this.readers.push(reader);
        return reader.promise.then(result);
      },
      return: () => {
        leave();
        return Promise.resolve(result());
      },
      [Symbol.asyncIterator]() {
        return this;
      },
    };
  }

  private take(): Delivery | undefined {
    if (this.outgoing.length === 0) [this.outgoing, this.incoming] = [this.incoming.reverse(), this.outgoing];
    const delivery = this.outgoing.pop();
    if (delivery) this.taken();
    return delivery;
  }
}
