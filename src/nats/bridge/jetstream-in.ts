import { setTimeout as sleep } from 'node:timers/promises';
import { type ConsumerInfo, type Msg, millis } from 'nats';
import { RecentMap } from '../../core/recent-map.js';
import { metadataOf, pull } from '../connection/jetstream-api.js';
import { MAX_UNACKNOWLEDGED, openConsumer } from './consumer.js';
import type { BridgeContext, BridgeRoute } from './context.js';
import type { InRoute } from './options.js';
import { SourceConnector } from './source-connector.js';

const IN_PROGRESS_MS = 1500;
/** Lets the server's timer for redeliveries fire. */
const REDELIVERY_SLACK_MS = 250;
const PULL = { batch: 4096, bytes: 4 * 1024 * 1024, waitMs: 1000 };
const ACK = '+ACK';
const IN_PROGRESS = '+WPI';

/**
 * An in-route on a durable pull consumer, which several bridges may share. A message is acknowledged once the
 * mesh has it, and a redelivery is not published again. One that is not passed on is acknowledged only if that
 * destroys nothing: the stream keeps it anyway, or its dead letter has arrived.
 */
export class JetStreamIn implements BridgeRoute {
  readonly #source: SourceConnector;
  /**
   * By stream sequence number, the reply subjects of the messages that are not acknowledged. All are reported as
   * in progress together, so that they come to the next bridge in their order.
   */
  readonly #held = new Map<number, string>();
  /** Those of `#held` that stay in the stream for a corrected route. */
  readonly #kept = new Set<number>();
  readonly #deadLettersInFlight = new Set<Promise<unknown>>();
  /** By stream sequence number, when each recent message was stored. A stream made anew starts again at 1. */
  readonly #taken = new RecentMap<number, number>(MAX_UNACKNOWLEDGED);
  readonly #stop = new AbortController();
  /** While it is known to exist. */
  #consumer: ConsumerInfo | undefined;
  #ackDeletes = true;
  #maxAckPending = MAX_UNACKNOWLEDGED;
  /** Until then, nothing is asked for. */
  #resumeAt = 0;
  #reading: Promise<void> | undefined;

  constructor(
    private readonly context: BridgeContext,
    private readonly route: InRoute,
  ) {
    this.#source = new SourceConnector(context, route, {
      passed: (message) => this.#acknowledge(message),
      skipped: (message) => (this.#ackDeletes ? this.#keep(message) : this.#acknowledge(message)),
      rejected: (message, error) => this.#reject(message, error),
    });
  }

  async start(): Promise<void> {
    const { context } = this;
    await this.#source.connect();
    this.#consumer = await context.retry('set up the JetStream consumer', () => this.#attach());
    const timer = setInterval(() => {
      if (context.nats.closed) clearInterval(timer);
      this.#reportProgress();
    }, IN_PROGRESS_MS).unref();
    this.#reading = this.#read().catch(context.fail);
  }

  async drain(): Promise<void> {
    this.#stop.abort();
    const { nats } = this.context;
    // During an outage no pull is open, and the reader only waits for the reconnect.
    await Promise.race([this.#reading, nats.statusChanged.until(() => !nats.up)]);
    await this.#source.drain();
    await Promise.all(this.#deadLettersInFlight);
  }

  async #read(): Promise<void> {
    const { signal } = this.#stop;
    while (!signal.aborted) {
      await this.#source.room();
      await this.context.retry('read from JetStream', async () => {
        if (!signal.aborted) await this.#pullOnce();
      });
    }
  }

  async #pullOnce(): Promise<void> {
    const { nats } = this.context;
    const { signal } = this.#stop;
    const consumer = this.#consumer ?? (await this.#attach());
    this.#consumer = undefined;
    const delay = this.#resumeAt - Date.now();
    if (delay > 0) await sleep(delay, undefined, { signal }).catch(() => {});
    if (signal.aborted) return;
    // The server refuses a request that is beyond the consumer's limits, which it sets from its own.
    const { max_batch: maxBatch, max_bytes: maxBytes, max_expires: maxWait } = consumer.config;
    const request = {
      batch: within(PULL.batch, maxBatch),
      bytes: within(Math.max(PULL.bytes, 2 * nats.maxPayload), maxBytes),
      waitMs: within(PULL.waitMs, millis(maxWait ?? 0)),
    };
    await pull(nats, `${consumer.stream_name}.${consumer.name}`, request, (message) => this.#take(message));
    this.#consumer = consumer;
  }

  async #attach(): Promise<ConsumerInfo> {
    const { info, ackDeletes } = await openConsumer(this.context, this.route, this.#source.pattern.subject);
    this.#ackDeletes = ackDeletes;
    this.#maxAckPending = within(MAX_UNACKNOWLEDGED, info.config.max_ack_pending);
    // Messages that went to a reader that is gone come again when their wait runs out, ahead of new ones.
    // Asking before then would put them out of order, and an old value over a key's newer one.
    if (info.num_ack_pending > this.#held.size && info.num_waiting === 0) {
      this.#resumeAt = Date.now() + millis(info.config.ack_wait ?? 0) + REDELIVERY_SLACK_MS;
    }
    return info;
  }

  #take(message: Msg): void {
    const { seq, time } = metadataOf(message);
    const reply = message.reply ?? '';
    if (this.#taken.get(seq) !== time) {
      this.#taken.set(seq, time);
      this.#kept.delete(seq);
      this.#held.set(seq, reply);
      this.#source.take(message);
    } else if (this.#held.has(seq)) {
      this.#held.set(seq, reply);
    } else {
      // Our acknowledgement was lost.
      this.#acknowledge(message);
    }
  }

  #reject(message: Msg, error: unknown): void {
    const lastCopy = this.#ackDeletes;
    const sent = this.context.reject(message.subject, this.route.stream, message.data, error, lastCopy);
    if (!lastCopy) {
      this.#acknowledge(message);
      return;
    }
    const settled = sent.then((arrived) => {
      this.#deadLettersInFlight.delete(settled);
      if (arrived) this.#acknowledge(message);
      else this.#keep(message);
    });
    this.#deadLettersInFlight.add(settled);
  }

  #keep(message: Msg): void {
    const { log } = this.context;
    const kept = this.#kept.add(metadataOf(message).seq);
    if (kept.size > MAX_UNACKNOWLEDGED) {
      // The server allows no more than this, so the stream's own limits have removed some.
      const [oldest] = kept;
      for (const each of [kept, this.#held, this.#taken]) each.delete(oldest);
    }
    const fields = { subject: message.subject, kept: kept.size };
    log.warn(fields, 'left a message in its JetStream stream, since an acknowledgement would delete it');
    if (kept.size >= this.#maxAckPending)
      log.error(
        fields,
        'the messages that were left fill max_ack_pending; correct the route or give --dead-letter',
      );
  }

  #acknowledge(message: Msg): void {
    this.#held.delete(metadataOf(message).seq);
    // An answer that cannot be sent only makes the server deliver the message again.
    if (this.context.nats.up) message.respond(ACK);
  }

  #reportProgress(): void {
    this.context.nats
      .run(async (connection) => {
        for (const reply of this.#held.values()) connection.publish(reply, IN_PROGRESS);
      })
      .catch(() => {});
  }
}

/** JetStream writes "no limit" as nothing, 0 or -1. */
function within(wanted: number, limit: number | undefined): number {
  return limit !== undefined && limit > 0 ? Math.min(wanted, limit) : wanted;
}
