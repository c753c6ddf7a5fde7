/** What subscriptions and live views share: a filter that the broker holds, replaces and restores. */

import { attempt, Deferred, ignorable } from '../../core/deferred.js';
import type { FilterInput } from '../../filter/parse.js';
import { type ErrorCode, RangecastError } from '../../protocol/errors.js';
import { onAbort } from '../abort.js';
import { filterJson } from '../arguments.js';
import type { Filtered, Gap, SubscribeOptions } from '../types.js';
import type { Consumer } from './consumer.js';

interface FilterRequest {
  filter: string;
  readonly done: Deferred;
}

/** Refusals that may not recur, so they do not end an established subscription. */
export const TRANSIENT_ERRORS: ReadonlySet<ErrorCode> = new Set([
  'unavailable',
  'journal_unavailable',
  'rate_limited',
  'internal',
]);

/**
 * All answers carry the subscription's id, and the broker may refuse one request before it has finished
 * another. So only one `sub` for an id is ever unanswered.
 */
export abstract class BaseSubscription implements Filtered {
  closed = false;
  /** It may have missed something between two connections, and the application has yet to be told. */
  interrupted = false;
  /** The last filter that the broker confirmed, as JSON. */
  protected filter: string | undefined;
  /** The unanswered `sub`: the application's, or one that restores the confirmed filter. */
  protected inFlight: FilterRequest | 'restore' | undefined;
  /** The application's latest filter that has not been sent. */
  protected queued: FilterRequest | undefined;
  readonly onGap: ((gap: Gap) => void) | undefined;
  private readonly releaseSignal: (() => void) | undefined;

  constructor(
    protected readonly consumer: Consumer,
    public id: number,
    readonly stream: string,
    { onGap, signal }: Pick<SubscribeOptions, 'onGap' | 'signal'>,
  ) {
    this.onGap = onGap;
    this.releaseSignal = signal && onAbort(signal, () => void this.close());
  }

  get established(): boolean {
    return this.filter !== undefined;
  }

  update(filter?: FilterInput): Promise<void> {
    return attempt(() => {
      if (this.closed) throw new RangecastError('closed', 'The subscription is closed.');
      return this.request(filterJson(filter));
    });
  }

  /** Asks for a filter, given as JSON. Members of the `sub` that stand or fall with it may follow it. */
  request(filter: string): Promise<void> {
    this.consumer.sender.checkFilterSize(filter + this.requestFields());
    this.queued ??= { filter, done: new Deferred() };
    this.queued.filter = filter;
    const { promise } = this.queued.done;
    this.advance();
    return promise;
  }

  close(): Promise<void> {
    if (this.closed) return Promise.resolve();
    this.end(new RangecastError('closed', 'The subscription was closed.'), false);
    return this.consumer.unsubscribe(this.id);
  }

  /** Sends the queued request, unless another is in flight or the client is disconnected. */
  advance(): void {
    if (this.inFlight || !this.queued || !this.consumer.sender.up) return;
    this.inFlight = this.queued;
    this.queued = undefined;
    this.send(this.inFlight.filter, this.requestFields());
  }

  /** Sends the confirmed filter again. */
  restore(fields: string): void {
    this.inFlight = 'restore';
    this.send(this.filter as string, fields);
  }

  /** Queues again the request that a lost connection did not answer. A newer one replaces it. */
  requeue(): void {
    const { inFlight } = this;
    this.inFlight = undefined;
    if (typeof inFlight !== 'object') return;
    if (this.queued) {
      this.queued.done.promise.then(inFlight.done.resolve, inFlight.done.reject);
      ignorable(inFlight.done.promise);
    } else this.queued = inFlight;
  }

  answer(error?: RangecastError, resumed = false): void {
    const { inFlight } = this;
    if (!inFlight) return;
    this.inFlight = undefined;
    if (inFlight === 'restore') {
      if (error) this.restoreRefused(error);
    } else if (error) {
      inFlight.done.reject(error);
      if (!this.established) this.end(error, false);
    } else {
      this.filter = inFlight.filter;
      inFlight.done.resolve();
    }
    if (!error) this.confirmed(resumed);
    this.advance();
  }

  /** Stops for good, without telling the broker. `failed` means that the application did not ask for it. */
  end(cause: RangecastError, failed: boolean): void {
    this.closed = true;
    this.releaseSignal?.();
    this.consumer.subscriptions.delete(this.id);
    for (const request of [this.inFlight, this.queued]) {
      if (typeof request !== 'object') continue;
      // A view is often panned without waiting, and closed a moment later.
      ignorable(request.done.promise);
      request.done.reject(cause);
    }
    this.inFlight = undefined;
    this.queued = undefined;
    this.ended(failed ? cause : undefined);
  }

  /** Ends the subscription because the broker refuses to restore it. */
  protected fail({ code, message }: RangecastError): void {
    const error = new RangecastError(
      code,
      `A subscription to ${JSON.stringify(this.stream)} has ended: ${message}`,
    );
    this.end(error, true);
    void this.consumer.unsubscribe(this.id);
    this.consumer.reporter.error(error);
  }

  /** The JSON text of a `sub`. */
  protected message(filter: string, fields: string): string {
    return `{"op":"sub","id":${this.id},"stream":${JSON.stringify(this.stream)},"filter":${filter}${fields}}`;
  }

  private send(filter: string, fields: string): void {
    this.consumer.sender.send(this.message(filter, fields));
  }

  /** Further fields of the application's `sub`, as JSON members that each start with a comma. */
  protected abstract requestFields(): string;
  protected abstract confirmed(resumed: boolean): void;
  protected abstract restoreRefused(error: RangecastError): void;
  protected abstract ended(error: RangecastError | undefined): void;
}
