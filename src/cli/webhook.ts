/** Posts a subscription's events to a URL: in batches, signed, in order, and each until it is accepted. */

import { createHmac } from 'node:crypto';
import { request as httpRequest, type IncomingMessage, type OutgoingHttpHeaders } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Entry, Gap, GapReason } from '../client/node.js';
import { backoff } from '../core/clock.js';
import { stringifyJson } from '../protocol/json.js';
import { plural } from './output.js';

/** Times are in milliseconds. `docs/commands.md` lists these. */
export const WEBHOOK_LIMITS = {
  batchEvents: 500,
  /** Of the events of one post, unless one alone has more. Common servers refuse a body of over 100 kB. */
  batchBytes: 64 * 1024,
  answer: 30_000,
  firstRetry: 500,
  longestRetry: 30_000,
  longestRetryAfter: 3_600_000,
};

export interface WebhookOptions {
  url: URL;
  stream: string;
  /** Without it, posts are not signed. */
  secret: string | undefined;
  /** Once it is aborted, a post that fails is not tried again. */
  stop: AbortSignal;
  /** Tells the user of each attempt that fails. */
  note(message: string): void;
}

interface WebhookBatch {
  /** Each as JSON, with its id. */
  readonly events: string[];
  readonly gaps: Set<GapReason>;
  bytes: number;
}

interface FailedPost {
  cause: string;
  retryAfter?: string;
}

/** One post is under way at a time, and what comes meanwhile gathers in the next. */
export class Webhook {
  private open: WebhookBatch | undefined;
  private posted: Promise<void> = Promise.resolve();

  /** `onFailure` is called when a post is given up, since nobody may be awaiting it. */
  constructor(
    private readonly options: WebhookOptions,
    private readonly onFailure: (error: Error) => void,
    private readonly limits = WEBHOOK_LIMITS,
  ) {}

  /** A loop awaits what this returns, for backpressure. */
  write({ id, event }: Pick<Entry, 'id' | 'event'>): Promise<void> | undefined {
    const json = stringifyJson({ id, event });
    const bytes = Buffer.byteLength(json) + 1;
    const { open, limits, posted } = this;
    const full = open && (open.events.length >= limits.batchEvents || open.bytes + bytes > limits.batchBytes);
    if (full) this.open = undefined;
    const batch = this.batch();
    batch.events.push(json);
    batch.bytes += bytes;
    return full ? posted : undefined;
  }

  /** The receiver hears of it no later than of the events that follow it. */
  gap({ reason }: Gap): void {
    this.batch().gaps.add(reason);
  }

  /** Resolves when the receiver has accepted all that was written. */
  flush(): Promise<void> {
    return this.posted;
  }

  private batch(): WebhookBatch {
    if (this.open !== undefined) return this.open;
    const batch: WebhookBatch = { events: [], gaps: new Set(), bytes: 0 };
    this.open = batch;
    this.posted = this.posted.then(async () => {
      await nextTurn();
      if (this.open === batch) this.open = undefined;
      await this.deliver(batch);
    });
    this.posted.catch(this.onFailure);
    return batch;
  }

  private async deliver({ events, gaps }: WebhookBatch): Promise<void> {
    const { url, stream, stop, note } = this.options;
    const { firstRetry, longestRetry, longestRetryAfter } = this.limits;
    const head = JSON.stringify({ stream, gaps: Array.from(gaps, (reason) => ({ reason })) });
    const body = Buffer.from(`${head.slice(0, -1)},"events":[${events.join(',')}]}`);
    for (let attempt = 0; ; attempt++) {
      const failure = await this.post(body);
      if (failure === undefined) return;
      // The rest of the URL may hold a secret.
      const refusal = `${url.origin} did not accept ${plural(events.length, 'event')} (${failure.cause})`;
      const asked = Math.min(retryAfterMs(failure.retryAfter, Date.now()), longestRetryAfter);
      const wait = Math.max(asked, backoff(attempt, firstRetry, longestRetry, Math.random));
      if (!stop.aborted) note(`${refusal}; trying again in ${(wait / 1000).toFixed(1)} s`);
      await sleep(wait, undefined, { signal: stop }).catch(() => {
        throw new Error(`stopped, and ${refusal}`);
      });
    }
  }

  /** Nothing if it was accepted. A redirect is not followed, since the events are meant for this address only. */
  private async post(body: Buffer): Promise<FailedPost | undefined> {
    const { url, secret } = this.options;
    const { answer } = this.limits;
    const headers: OutgoingHttpHeaders = {
      'content-type': 'application/json',
      'content-length': body.length,
    };
    if (secret !== undefined) {
      const timestamp = Math.floor(Date.now() / 1000);
      const signature = createHmac('sha256', secret).update(`${timestamp}.`).update(body).digest('hex');
      headers['rangecast-timestamp'] = timestamp;
      headers['rangecast-signature'] = `sha256=${signature}`;
    }
    const request = url.protocol === 'https:' ? httpsRequest : httpRequest;
    try {
      const response = await new Promise<IncomingMessage>((resolve, reject) => {
        request(url, { method: 'POST', headers, signal: AbortSignal.timeout(answer) }, resolve)
          .on('error', reject)
          .end(body);
      });
      // Only the head counts, so a body that breaks off changes nothing.
      response.on('error', () => {}).resume();
      const { statusCode = 0 } = response;
      if (statusCode >= 200 && statusCode < 300) return undefined;
      return { cause: `HTTP ${statusCode}`, retryAfter: response.headers['retry-after'] };
    } catch (error) {
      const { name, message, code } = error as NodeJS.ErrnoException;
      return {
        cause: name === 'AbortError' ? `no answer within ${answer / 1000} s` : message || String(code),
      };
    }
  }
}

/** The header holds seconds or a date. It is 0 for anything else. */
export function retryAfterMs(header: string | undefined, now: number): number {
  if (header === undefined) return 0;
  return /^\d+$/.test(header) ? 1000 * Number(header) : Math.max(0, Date.parse(header) - now) || 0;
}
