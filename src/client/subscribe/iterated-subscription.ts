import type { RangecastError } from '../../protocol/errors.js';
import type { EventData } from '../../protocol/messages.js';
import { CLIENT_LIMITS } from '../limits.js';
import type { Entry, SubscribeOptions } from '../types.js';
import type { ClientCursor } from './cursor.js';
import type { ClientCursorGroup, GroupHost, Start } from './cursor-group.js';
import type { Delivery } from './delivery.js';
import { EventQueue } from './event-queue.js';
import { HandledSubscription } from './subscription.js';

/**
 * A subscription whose events wait for an async iterator. When too many wait it parks: it leaves the
 * broker, and comes back from its own cursor once the reader has caught up. Pausing the socket instead
 * would hold up every other subscription, and deadlock a loop that awaits a publish.
 */
export class IteratedSubscription extends HandledSubscription {
  private readonly queue = new EventQueue(() => this.taken());
  private readonly capacity: number;
  private checkPlanned = false;
  /** While parked: where to go on. */
  private parkedAt: Start | undefined;
  /** The oldest event that was still waiting when the application closed it. */
  private unread: Delivery | undefined;

  constructor(host: GroupHost, group: ClientCursorGroup, options: SubscribeOptions) {
    super(host, group, (_, info) => this.enqueue(info as Delivery), options);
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

  /** The reader may be awaiting this very update, so it cannot wait for the reader. */
  override advance(): void {
    if (this.wanted) this.unpark();
    super.advance();
  }

  protected override progress(): ClientCursor {
    return (this.unread ?? this.queue.oldest)?.before ?? this.parkedAt?.progress ?? super.progress();
  }

  protected override ended(error: RangecastError | undefined): void {
    super.ended(error);
    this.host.parked.delete(this);
    if (!error) this.unread = this.queue.oldest;
    this.queue.finish(error);
  }

  private iterate<T>(pick: (delivery: Delivery) => T): AsyncIterableIterator<T> {
    return this.queue.iterator(pick, () => void this.close());
  }

  private enqueue(delivery: Delivery): void {
    this.queue.push(delivery);
    if (this.queue.length < this.capacity || this.checkPlanned) return;
    this.checkPlanned = true;
    this.group.afterMessage(() => {
      this.checkPlanned = false;
      if (!this.closed) this.park();
    });
  }

  private park(): void {
    const { asked, group, host } = this;
    if (!this.established && typeof asked === 'object' && group.name !== '') {
      // A replay can fill the buffer before its `ok`, and nobody reads until `subscribe` has resolved.
      this.answer();
    } else if (this.wanted || typeof asked === 'object') return;
    this.asked = undefined;
    this.parkedAt = group.fork();
    group.leave(this.id);
    host.interests.delete(this.id);
    host.parked.add(this);
    void host.unsubscribe(this.id);
    // Events for the old id may still be on their way.
    this.id = host.link.nextId();
  }

  private taken(): void {
    if (this.queue.length <= this.capacity / 4) this.unpark();
  }

  private unpark(): void {
    if (!this.parkedAt || this.closed) return;
    this.host.parked.delete(this);
    this.join(this.host.ownGroup(this.stream, this.parkedAt));
    this.parkedAt = undefined;
    if (this.host.link.up) this.group.resume();
  }
}
