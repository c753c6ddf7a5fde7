import { headers, type NatsConnection } from 'nats';
import type { Logger } from '../../core/logger.js';
import { explain, headerBytes, store, streamsFor } from '../connection/jetstream-api.js';
import type { NatsClient } from '../connection/nats-client.js';
import type { DeniedPublishes } from './denied-publishes.js';
import { DEAD_LETTER_HEADER } from './origin.js';

/** Publishes rejected messages on the dead-letter subject. */
export class DeadLetters {
  /** Whether a stream holds the subject. Letters that are sent together share one question. */
  #stored: Promise<boolean> | undefined;

  constructor(
    private readonly nats: NatsClient,
    private readonly denials: DeniedPublishes,
    private readonly log: Logger,
    private readonly subject: string,
  ) {}

  /**
   * With `lastCopy` it waits through an outage, and says whether NATS has taken the whole payload: a stream that
   * holds the dead-letter subject must have stored it. Otherwise it waits for no answer.
   */
  async send(subject: string, payload: Uint8Array, reason: string, lastCopy: boolean): Promise<boolean> {
    const { nats, denials } = this;
    const head = headers();
    head.set(DEAD_LETTER_HEADER, reason.replace(/\p{Cc}/gu, ' '));
    head.set('Rangecast-Subject', subject.replace(/\p{Cc}/gu, ' '));
    head.set('Rangecast-Bytes', String(payload.length));
    const kept = payload.subarray(0, Math.max(0, nats.maxPayload - headerBytes(head)));
    const publish = (connection: NatsConnection): void =>
      connection.publish(this.subject, kept, { headers: head });
    const confirmed = async (): Promise<unknown> => {
      if (await this.#isStored()) return store(nats, this.subject, kept, head);
      const denial = await denials.during(publish);
      const error = denial(this.subject);
      if (error !== undefined) throw error;
    };
    const giveUp = (error: unknown): never => {
      throw error;
    };
    try {
      await (lastCopy
        ? nats.retry('bridge', confirmed, giveUp)
        : nats.run(async (connection) => publish(connection)));
      return lastCopy && kept.length === payload.length;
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
