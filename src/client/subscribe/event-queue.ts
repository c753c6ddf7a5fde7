import { Deferred } from '../../core/deferred.js';
import type { Delivery } from './delivery.js';

/** Events that wait for an async iterator to take them. */
export class EventQueue {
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

  get oldest(): Delivery | undefined {
    return this.outgoing.at(-1) ?? this.incoming[0];
  }

  push(delivery: Delivery): void {
    if (this.readers.length > 0) this.readers.shift()?.resolve(delivery);
    else this.incoming.push(delivery);
  }

  /** With an error, the reader gets what is waiting and then the error. Without, it gets no more. */
  finish(error: Error | undefined): void {
    this.finished = true;
    this.error = error;
    if (!error) {
      this.incoming = [];
      this.outgoing = [];
    }
    for (const reader of this.readers.splice(0)) {
      if (error) reader.reject(error);
      else reader.resolve(undefined);
    }
  }

  iterator<T>(pick: (delivery: Delivery) => T, leave: () => void): AsyncIterableIterator<T> {
    const result = (delivery?: Delivery): IteratorResult<T> =>
      delivery ? { done: false, value: pick(delivery) } : { done: true, value: undefined };
    return {
      next: () => {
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
