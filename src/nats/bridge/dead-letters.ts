import { headers } from 'nats';
import type { Logger } from '../../core/logger.js';
import { explain, headerBytes, store, streamsFor } from '../connection/jetstream-api.js';
import type { NatsClient } from '../connection/nats-client.js';
import { DEAD_LETTER_HEADER } from './origin.js';
import type { Refusals } from './refusals.js';

/** Publishes rejected messages on the dead-letter subject. */
export class DeadLetters {
  /** Whether a stream holds the subject. Letters that are sent together share one question. */
  #stored: Promise<boolean> | undefined;

  constructor(
    private readonly nats: NatsClient,
    private readonly refusals: Refusals,
    private readonly log: Logger,
    private readonly subject: string,
  ) {}

  /**
   * Says whether NATS has taken the whole payload. With `lastCopy` it waits through an outage, and if a stream
   * holds the dead-letter subject, for that stream's acknowledgement.
   */
  async send(subject: string, payload: Uint8Array, reason: string, lastCopy: boolean): Promise<boolean> {
    const { nats, refusals } = this;
    const head = headers();
    head.set(DEAD_LETTER_HEADER, reason.replace(/\p{Cc}/gu, ' '));
    head.set('Rangecast-Subject', subject.replace(/\p{Cc}/gu, ' '));
    head.set('Rangecast-Bytes', String(payload.length));
    const kept = payload.subarray(0, Math.max(0, nats.maxPayload - headerBytes(head)));
    const publish = async (): Promise<unknown> => {
      if (lastCopy && (await this.#isStored())) return store(nats, this.subject, kept, head);
      const refusal = refusals.fromNow();
      await nats.run(async (connection) => connection.publish(this.subject, kept, { headers: head }));
      await refusals.roundTrip();
      const error = refusal(this.subject);
      if (error !== undefined) throw error;
    };
    const giveUp = (error: unknown): never => {
      throw error;
    };
    try {
      await (lastCopy ? nats.retry('bridge', publish, giveUp) : publish());
      return kept.length === payload.length;
    } catch (error) {
      this.log.warn({ subject, reason: explain(nats, error) }, 'lost a dead letter');
      return false;
    }
  }

  #isStored(): Promise<boolean> {
    this.#stored ??= streamsFor(this.nats, this.subject)
      .then((streams) => streams.length > 0)
      .finally(() => {
        this.#stored = undefined;
      });
    return this.#stored;
  }
}
