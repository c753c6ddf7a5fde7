import { RangecastError } from '../../protocol/errors.js';
import type { Id } from '../../protocol/messages.js';
import { type Reporter, toError } from '../reporter.js';
import type { ClientOptions } from '../types.js';
import type { FrameSender } from './frame-sender.js';

/** A token is renewed halfway to its expiry, but no earlier than this before it. */
const LEAD_MS = 60_000;
const SHORTEST_WAIT_MS = 100;
/** The wait when this machine's clock says that a token which the broker takes has expired. */
const SKEWED_WAIT_MS = 5000;
/** Timers overflow at 24 days. */
const LONGEST_WAIT_MS = 86_400_000;

/** Fetches tokens, and renews the one on an open connection before it expires. */
export class TokenProvider {
  private expires: number | undefined;
  private authId: Id | undefined;
  private cancel: (() => void) | undefined;

  constructor(
    private readonly source: ClientOptions['token'],
    private readonly sender: FrameSender,
    private readonly reporter: Reporter,
  ) {}

  get renewable(): boolean {
    return typeof this.source === 'function';
  }

  /** Calls back at once, unless the token function returns a promise. */
  fetch(done: (token: string | undefined) => void, failed: (error: RangecastError) => void): void {
    const fail = (cause: unknown): void =>
      failed(new RangecastError('unauthorized', `The token function failed: ${toError(cause).message}`));
    const take = (token: unknown): void =>
      typeof token === 'string' ? done(token) : fail('it did not return a string.');
    if (typeof this.source !== 'function') {
      done(this.source);
      return;
    }
    let token: string | Promise<string>;
    try {
      token = this.source();
    } catch (error) {
      fail(error);
      return;
    }
    if (typeof token === 'string') take(token);
    else Promise.resolve(token).then(take, fail);
  }

  /** Schedules the next renewal. */
  expireAt(expires: number | undefined): void {
    this.stop();
    this.expires = expires;
    if (expires === undefined || !this.renewable) return;
    const left = expires - this.sender.clock.wall();
    const wait = left <= 0 ? SKEWED_WAIT_MS : Math.max(left / 2, left - LEAD_MS, SHORTEST_WAIT_MS);
    this.cancel = this.sender.clock.after(Math.min(wait, LONGEST_WAIT_MS), () => this.renew());
  }

  /** Whether an answer is to the latest `auth`. */
  isAuthReply(id: Id | undefined): boolean {
    return id !== undefined && id === this.authId;
  }

  stop(): void {
    this.cancel?.();
  }

  private renew(): void {
    // Scheduled first, so that a fetch which fails, hangs or is refused is tried again.
    this.expireAt(this.expires);
    const { epoch } = this.sender;
    this.fetch(
      (token) => {
        if (this.sender.epoch !== epoch) return;
        this.authId = this.sender.nextId();
        this.sender.send(JSON.stringify({ op: 'auth', id: this.authId, token }));
      },
      (error) => this.reporter.error(error),
    );
  }
}
