/** What subscriptions and live views share: a filter that the broker holds, replaces and restores. */

import { attempt, Deferred, ignorable } from '../../core/deferred.js';
import type { FilterInput } from '../../filter/parse.js';
import { type ErrorCode, RangecastError } from '../../protocol/errors.js';
import type { GapReason, Id } from '../../protocol/messages.js';
import { filterJson } from '../arguments.js';
import type { FrameSender } from '../connection/frame-sender.js';
import type { Reporter } from '../reporter.js';
import type { Filtered, Gap } from '../types.js';

/** What an interest needs from the client. */
export interface Host {
  readonly link: FrameSender;
  readonly reporter: Reporter;
  /** Those that the broker holds or is about to, by id. */
  readonly interests: Map<Id, BaseSubscription>;
  /** Resolves when the broker has let go of an id. */
  unsubscribe(id: number): Promise<void>;
  reconnect(cause: string): void;
  gap(stream: string, ids: readonly Id[], reason: GapReason): void;
}

interface FilterRequest {
  filter: string;
  readonly done: Deferred;
}

/** Refusals that may pass, so they do not end what the application already holds. */
export const PASSING: ReadonlySet<ErrorCode> = new Set([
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
  /** The last filter that the broker confirmed, as JSON. */
  protected filter: string | undefined;
  /** The unanswered `sub`: the application's, or one that restores the confirmed filter. */
  protected asked: FilterRequest | 'restore' | undefined;
  /** What the application wants next. */
  protected wanted: FilterRequest | undefined;

  constructor(
    protected readonly host: Host,
    public id: number,
    readonly stream: string,
    readonly onGap: ((gap: Gap) => void) | undefined,
  ) {}

  get established(): boolean {
    return this.filter !== undefined;
  }

  update(filter?: FilterInput): Promise<void> {
    return attempt(() => {
      if (this.closed) throw new RangecastError('closed', 'The subscription is closed.');
      return this.request(filterJson(filter));
    });
  }

  /** Asks for a filter, given as JSON. */
  request(filter: string): Promise<void> {
    this.host.link.checkSize(filter);
    this.wanted ??= { filter, done: new Deferred() };
    this.wanted.filter = filter;
    const { promise } = this.wanted.done;
    this.advance();
    return promise;
  }

  close(): Promise<void> {
    if (this.closed) return Promise.resolve();
    this.end(new RangecastError('closed', 'The subscription was closed.'), false);
    return this.host.unsubscribe(this.id);
  }

  /** Sends what is wanted, if its turn has come. */
  advance(): void {
    if (this.asked || !this.wanted || !this.host.link.up) return;
    this.asked = this.wanted;
    this.wanted = undefined;
    this.send(this.asked.filter, this.requestFields());
  }

  /** Sends the confirmed filter again. */
  restore(fields: string): void {
    this.asked = 'restore';
    this.send(this.filter as string, fields);
  }

  /** Takes back the request that will now never be answered. */
  recall(): void {
    const { asked } = this;
    this.asked = undefined;
    if (typeof asked !== 'object') return;
    if (this.wanted) {
      this.wanted.done.promise.then(asked.done.resolve, asked.done.reject);
      ignorable(asked.done.promise);
    } else this.wanted = asked;
  }

  answer(error?: RangecastError): void {
    const { asked } = this;
    if (!asked) return;
    this.asked = undefined;
    if (asked === 'restore') {
      if (error) this.restoreRefused(error);
    } else if (error) {
      asked.done.reject(error);
      if (!this.established) this.end(error, false);
    } else {
      this.filter = asked.filter;
      asked.done.resolve();
    }
    if (!error) this.confirmed();
    this.advance();
  }

  /** Stops for good, without a word to the broker. `failed` means that the application did not ask for it. */
  end(cause: RangecastError, failed: boolean): void {
    this.closed = true;
    this.host.interests.delete(this.id);
    for (const request of [this.asked, this.wanted]) {
      if (typeof request !== 'object') continue;
      // A view is often panned without waiting, and closed a moment later.
      ignorable(request.done.promise);
      request.done.reject(cause);
    }
    this.asked = undefined;
    this.wanted = undefined;
    this.ended(failed ? cause : undefined);
  }

  /** Ends it because the broker will not have it back. */
  protected fail({ code, message }: RangecastError): void {
    const error = new RangecastError(
      code,
      `A subscription to ${JSON.stringify(this.stream)} has ended: ${message}`,
    );
    this.end(error, true);
    void this.host.unsubscribe(this.id);
    this.host.reporter.error(error);
  }

  private send(filter: string, fields: string): void {
    const stream = JSON.stringify(this.stream);
    this.host.link.send(`{"op":"sub","id":${this.id},"stream":${stream},"filter":${filter}${fields}}`);
  }

  /** Further fields of the application's `sub`, as JSON members that each start with a comma. */
  protected abstract requestFields(): string;
  protected abstract confirmed(): void;
  protected abstract restoreRefused(error: RangecastError): void;
  protected abstract ended(error: RangecastError | undefined): void;
}
