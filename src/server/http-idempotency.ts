/** The `Idempotency-Key` header. */

import { createHash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Broker } from '../broker/broker.js';
import { authorize, type Grant, IDEMPOTENCY_STREAM } from '../broker/grant.js';
import { backoff, randomId } from '../core/clock.js';
import { fingerprintOf } from '../filter/fingerprint.js';
import { parseFilter } from '../filter/parse.js';
import { EventBlock } from '../match/event-block.js';
import { RangecastError } from '../protocol/errors.js';
import type { MeshAnswer } from '../store/query-service.js';
import { WriteQueue } from '../store/write-queue.js';
import { HttpRefusal } from './reply.js';

const FIRST_POLL_MS = 20;
const LONGEST_POLL_MS = 500;

/** The current value that stands for one key. */
interface KeyRecord {
  readonly id: string;
  /** A hash of the request. */
  readonly content: string;
  /** Random, and new each time that the request arrives. */
  readonly attempt: string;
  readonly state: 'claimed' | 'published' | 'failed';
}

/** The header is a quoted string by its specification, and mostly sent without the quotes. */
export function idempotencyKeyOf(request: IncomingMessage): string | undefined {
  const key = request.headers['idempotency-key']?.toString().replace(/^"(.*)"$/, '$1');
  return key || undefined;
}

/**
 * Publishes a request once, whichever brokers it is sent to. Each key is a current value, so its owner decides
 * between attempts, and replicas and the journal keep it. An attempt claims the key, publishes, and records that.
 * One that ends in doubt leaves the key to the next, whose events have the same ids and are repeats by the usual rule.
 */
export class IdempotencyKeys {
  constructor(
    private readonly broker: Pick<Broker, 'context' | 'services' | 'draining'>,
    private readonly rememberMs: number,
  ) {}

  /** @param publish Publishes `request` under this publisher's name. */
  async once(
    grant: Grant,
    stream: string,
    key: string,
    request: string,
    publish: (publisher: string) => Promise<void>,
  ): Promise<'published' | 'repeat'> {
    const { random, log } = this.broker.context;
    const confinement = authorize(grant, 'publish', stream);
    if (this.broker.draining) throw new RangecastError('draining', 'This broker is leaving. Try another.');
    const id = digestOf(
      JSON.stringify([grant.holder, confinement && fingerprintOf(confinement), stream, key]),
    );
    const claim: KeyRecord = {
      id,
      content: digestOf(id, request),
      attempt: randomId(random),
      state: 'claimed',
    };
    if (!(await this.claim(claim))) return 'repeat';
    // The sender must hear what became of its events, whatever becomes of the record.
    const settle = (state: KeyRecord['state'], ttl: number): Promise<unknown> =>
      this.write({ ...claim, state }, ttl).catch((error) =>
        log.debug({ err: error }, 'could not record the outcome of a POST'),
      );
    try {
      await publish(claim.content);
    } catch (error) {
      await settle('failed', this.leaseMs);
      throw error;
    }
    await settle('published', this.rememberMs);
    return 'published';
  }

  /** A claim outlasts its attempt, whose publish may wait once to be taken and once to be confirmed. */
  private get leaseMs(): number {
    const { timers } = this.broker.context;
    return 2 * timers.publish + timers.request;
  }

  /** Resolves with false if the request has been published. It waits a while for an attempt that is under way. */
  private async claim(claim: KeyRecord): Promise<boolean> {
    const { clock, timers } = this.broker.context;
    const deadline = clock.now() + timers.request;
    for (let polls = 0; !(await this.write(claim, this.leaseMs)); polls++) {
      const stored = await this.read(claim.id);
      if (stored?.state === 'published' && stored.content === claim.content) return false;
      if (stored?.state === 'published') {
        const message = 'This Idempotency-Key has been used with another body or other parameters.';
        throw new HttpRefusal(422, 'bad_message', message);
      }
      if (clock.now() >= deadline) {
        const message = 'An earlier request with this Idempotency-Key has not ended. Send it again later.';
        throw new HttpRefusal(409, 'unavailable', message);
      }
      await sleep(backoff(polls, FIRST_POLL_MS, LONGEST_POLL_MS));
    }
    return true;
  }

  /** Resolves with false if another attempt has the key. The owner compares and sets, as it does for a confined token. */
  private write(record: KeyRecord, ttl: number): Promise<boolean> {
    const { context, services } = this.broker;
    const write = {
      stream: IDEMPOTENCY_STREAM,
      publisher: record.attempt,
      keys: [record.id],
      numbers: [record.state === 'claimed' ? 1 : 2],
      attribute: 'id',
      events: EventBlock.fromTexts([JSON.stringify(record)]),
      appliedFrom: 0,
      stamp: context.mesh.versions.next(),
      ttl,
      confinement: parseFilter([{ attempt: record.attempt }, { state: 'failed' }]),
    };
    return new Promise((resolve, reject) => {
      new WriteQueue(context, services.values.router).push(write, (error) => {
        if (error === undefined || error.code === 'forbidden') resolve(error === undefined);
        else {
          const message = `The Idempotency-Key could not be stored, so no event is published. ${error.message}`;
          reject(new RangecastError(error.code, message));
        }
      });
    });
  }

  private async read(id: string): Promise<KeyRecord | undefined> {
    const { context, services } = this.broker;
    const query = { kind: 'range', limit: 1 } as const;
    const { result } = await new Promise<MeshAnswer>((resolve) =>
      services.values.queries.ask(
        IDEMPOTENCY_STREAM,
        query,
        parseFilter({ id }),
        context.clock.now(),
        resolve,
      ),
    );
    return result.rows.length === 0 ? undefined : JSON.parse(result.rows[0].text);
  }
}

/** 128 bits of SHA-256. */
function digestOf(...texts: string[]): string {
  const hash = createHash('sha256');
  for (const text of texts) hash.update(text);
  return hash.digest().toString('base64url', 0, 16);
}
