import { setTimeout as sleep } from 'node:timers/promises';
import { AckPolicy, DeliverPolicy, type Msg, millis, nanos } from 'nats';
import { RecentMap } from '../../core/recent-map.js';
import {
  API_ERROR,
  manage,
  metadataOf,
  pull,
  streamsFor,
  tokenFor,
  unless,
} from '../connection/jetstream-api.js';
import { type BridgeContext, type BridgeRoute, SetupError } from './context.js';
import type { InRoute } from './options.js';
import { SourceConnector } from './source-connector.js';

/** A message goes to another reader once its bridge has been silent about it for this long. */
const ACK_WAIT_MS = 5000;
const IN_PROGRESS_MS = 1500;
/** Lets the server's timer for redeliveries fire. */
const REDELIVERY_SLACK_MS = 250;
const MAX_UNACKNOWLEDGED = 65_536;
const PULL = { batch: 4096, bytes: 4 * 1024 * 1024, waitMs: 1000 };
const ACK = '+ACK';
const IN_PROGRESS = '+WPI';

/**
 * An in-route on a durable pull consumer, which several bridges may share. A message is acknowledged only
 * once the mesh has it or it has been rejected, and a redelivery is not published again.
 */
export class JetStreamIn implements BridgeRoute {
  readonly #source: SourceConnector;
  /** The messages on their way to the mesh, with their stream sequence numbers. */
  readonly #held = new Map<Msg, number>();
  readonly #heldNumbers = new Set<number>();
  /** By stream sequence number, when each recent message was stored. A stream made anew starts again at 1. */
  readonly #taken = new RecentMap<number, number>(MAX_UNACKNOWLEDGED);
  readonly #stop = new AbortController();
  /** `STREAM.CONSUMER`, while it is known to exist. */
  #consumer: string | undefined;
  /** Until then, nothing is asked for. */
  #resumeAt = 0;
  #reading: Promise<void> | undefined;

  constructor(
    private readonly context: BridgeContext,
    private readonly route: InRoute,
  ) {
    this.#source = new SourceConnector(context, route, (message) => this.#acknowledge(message));
  }

  async start(): Promise<void> {
    const { context } = this;
    await this.#source.connect();
    this.#consumer = await context.retry('set up the JetStream consumer', () => this.#attach(SetupError));
    const timer = setInterval(() => {
      if (context.nats.closed) clearInterval(timer);
      for (const message of this.#held.keys()) this.#answer(message, IN_PROGRESS);
    }, IN_PROGRESS_MS).unref();
    this.#reading = this.#read().catch(context.fail);
  }

  async drain(): Promise<void> {
    this.#stop.abort();
    const { nats } = this.context;
    // During an outage no pull is open, and the reader only waits for the reconnect.
    await Promise.race([this.#reading, nats.statusChanged.until(() => !nats.up)]);
    await this.#source.drain();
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
    // A stream that has gone since the start may come back, so its absence is no longer a lasting fault.
    const consumer = this.#consumer ?? (await this.#attach(Error));
    this.#consumer = undefined;
    const delay = this.#resumeAt - Date.now();
    if (delay > 0) await sleep(delay, undefined, { signal }).catch(() => {});
    if (signal.aborted) return;
    const request = { ...PULL, bytes: Math.max(PULL.bytes, 2 * nats.maxPayload) };
    await pull(nats, consumer, request, (message) => this.#take(message));
    this.#consumer = consumer;
  }

  /** Finds or creates the consumer. One that exists keeps its settings. */
  async #attach(Fault: new (message: string) => Error): Promise<string> {
    const { nats, name } = this.context;
    const { subject } = this.#source.pattern;
    const streams = await streamsFor(nats, subject);
    if (streams.length !== 1) {
      const found = streams.length === 0 ? 'none does' : `these do: ${streams.join(', ')}`;
      throw new Fault(`Exactly one JetStream stream must hold ${subject}, and ${found}`);
    }
    const [stream] = streams;
    const durable = `${this.route.queue ?? name}-${tokenFor(subject, this.route.stream)}`;
    const info = await manage(nats, async ({ consumers }) => {
      const found = await consumers.info(stream, durable).catch(unless(API_ERROR.noConsumer));
      if (found !== undefined) return found;
      return consumers
        .add(stream, {
          durable_name: durable,
          description: `rangecast bridge from ${subject}`,
          filter_subject: subject,
          deliver_policy: DeliverPolicy.All,
          ack_policy: AckPolicy.Explicit,
          ack_wait: nanos(ACK_WAIT_MS),
          max_ack_pending: MAX_UNACKNOWLEDGED,
        })
        .catch((error) => {
          throw error.api_error?.code === 400
            ? new Fault(`JetStream refused a consumer: ${error.message}`)
            : error;
        });
    });
    // Messages that went to a reader that is gone come again when their wait runs out, ahead of new ones.
    // Asking before then would put them out of order, and an old value over a key's newer one.
    if (info.num_ack_pending > this.#held.size && info.num_waiting === 0) {
      this.#resumeAt = Date.now() + millis(info.config.ack_wait ?? 0) + REDELIVERY_SLACK_MS;
    }
    return `${stream}.${durable}`;
  }

  #take(message: Msg): void {
    const { seq, time } = metadataOf(message);
    if (this.#taken.get(seq) === time) {
      // Our answer was lost, or is yet to come.
      if (!this.#heldNumbers.has(seq)) this.#answer(message, ACK);
      return;
    }
    this.#taken.set(seq, time);
    this.#held.set(message, seq);
    this.#heldNumbers.add(seq);
    this.#source.take(message);
  }

  #acknowledge(message: Msg): void {
    this.#heldNumbers.delete(this.#held.get(message) ?? 0);
    this.#held.delete(message);
    this.#answer(message, ACK);
  }

  /** An answer that cannot be sent only makes the server deliver the message again. */
  #answer(message: Msg, answer: string): void {
    if (this.context.nats.up) message.respond(answer);
  }
}
