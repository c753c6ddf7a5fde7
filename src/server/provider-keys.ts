import { setTimeout as sleep } from 'node:timers/promises';
import { type CryptoKey, createLocalJWKSet, errors, type JWSHeaderParameters } from 'jose';
import { systemClock } from '../core/clock.js';
import { type Logger, LogThrottle } from '../core/logger.js';
import { RangecastError } from '../protocol/errors.js';
import type { Settings } from './settings.js';

export const MAX_JWKS_BYTES = 2 ** 20;
const FAILURE_LOG_MS = 60_000;

/**
 * The keys that an identity provider publishes as a JSON Web Key Set. Unlike `createRemoteJWKSet` of `jose`, this
 * keeps the last set through an outage, spaces out fetches that fail, and never refuses a new key for coming too soon.
 */
export class ProviderKeys {
  private keySet = createLocalJWKSet({ keys: [] });
  /** Why the last fetch failed, if it did. */
  private failure: string | undefined;
  /** The fetch that is under way, or else the last one. */
  private fetched = Promise.resolve();
  /** The fetch that is waiting for its turn. Whoever needs a fresh set shares it. */
  private queued: Promise<void> | undefined;
  /** Resolves once the last fetch has ended and the pause after its start is over. */
  private turn: Promise<unknown> = Promise.resolve();
  private timer: NodeJS.Timeout | undefined;
  private request: AbortController | undefined;
  private closed = false;
  private readonly failureLog = new LogThrottle(systemClock, FAILURE_LOG_MS);

  constructor(
    private readonly url: string,
    private readonly timers: Pick<Settings['timers'], 'jwksRefresh' | 'jwksPause' | 'handshake'>,
    private readonly log: Logger,
  ) {}

  /**
   * The keys that may have signed a token. If none is known, the provider is asked.
   * @throws RangecastError `not_ready` if it does not answer, so that the client tries again.
   */
  async find(header: JWSHeaderParameters): Promise<CryptoKey[]> {
    let keys = await this.lookUp(header);
    if (keys.length === 0) keys = await this.fetched.then(() => this.lookUp(header));
    if (keys.length === 0) keys = await this.refresh().then(() => this.lookUp(header));
    if (keys.length > 0 || this.failure === undefined) return keys;
    throw new RangecastError('not_ready', "The identity provider's keys cannot be fetched. Try again.");
  }

  /** Resolves once a fetch that began after this call has ended, and keeps the set fresh from then on. */
  refresh(): Promise<void> {
    this.queued ??= this.turn.then(() => {
      this.queued = undefined;
      this.fetched = this.update();
      this.turn = Promise.all([this.fetched, sleep(this.timers.jwksPause, undefined, { ref: false })]);
      return this.fetched;
    });
    return this.queued;
  }

  close(): void {
    this.closed = true;
    this.request?.abort();
    clearTimeout(this.timer);
  }

  private async lookUp(header: JWSHeaderParameters): Promise<CryptoKey[]> {
    try {
      return [await this.keySet(header)];
    } catch (error) {
      if (error instanceof errors.JWKSNoMatchingKey) return [];
      if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
      const keys: CryptoKey[] = [];
      for await (const key of error) keys.push(key);
      return keys;
    }
  }

  private async update(): Promise<void> {
    if (this.closed) return;
    const request = new AbortController();
    this.request = request;
    // A token that waits for one fetch to end and then for its own is still answered within the handshake.
    const timeout = setTimeout(() => request.abort(), this.timers.handshake / 3);
    try {
      this.keySet = await fetchKeySet(this.url, request.signal);
      this.failure = undefined;
    } catch (error) {
      const { message, cause } = error as Error & { cause?: NodeJS.ErrnoException };
      this.failure = request.signal.aborted ? 'no answer in time' : cause?.message || cause?.code || message;
    }
    clearTimeout(timeout);
    if (this.closed) return;
    if (this.failure !== undefined) {
      const fields = { host: new URL(this.url).host, cause: this.failure };
      this.failureLog.pass('fetch', () =>
        this.log.warn(fields, "could not fetch the identity provider's keys; keeping the last ones"),
      );
    }
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.refresh(), this.timers.jwksRefresh);
  }
}

async function fetchKeySet(url: string, signal: AbortSignal): Promise<ReturnType<typeof createLocalJWKSet>> {
  const headers = { accept: 'application/jwk-set+json, application/json' };
  const { status, body } = await fetch(url, { headers, signal, redirect: 'manual' });
  if (status !== 200 || body === null) {
    await body?.cancel();
    throw new Error(`the answer has status ${status}`);
  }
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of body as unknown as AsyncIterable<Uint8Array>) {
    bytes += chunk.length;
    if (bytes > MAX_JWKS_BYTES) throw new Error(`the answer has over ${MAX_JWKS_BYTES} bytes`);
    chunks.push(chunk);
  }
  try {
    return createLocalJWKSet(JSON.parse(Buffer.concat(chunks).toString()));
  } catch {
    throw new Error('the answer is not a JSON Web Key Set. Give the "jwks_uri" of the OpenID configuration');
  }
}
