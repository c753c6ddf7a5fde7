import type { Msg, Subscription } from 'nats';
import { tokenFor } from '../connection/jetstream-api.js';
import { type BridgeContext, type BridgeRoute, SetupError } from './context.js';
import { DEFAULT_BUFFER_BYTES, type InRoute } from './options.js';
import { SourceConnector } from './source-connector.js';
import { overlap, SubjectPattern } from './subjects.js';

/** An in-route on a plain NATS subscription. NATS cannot be made to wait, so a full buffer drops messages. */
export class CoreIn implements BridgeRoute {
  readonly #source: SourceConnector;
  readonly #bufferBytes: number;
  #subscription: Subscription | undefined;

  constructor(
    private readonly context: BridgeContext,
    private readonly route: InRoute,
  ) {
    this.#source = new SourceConnector(context, route);
    this.#bufferBytes = context.options.bufferBytes ?? DEFAULT_BUFFER_BYTES;
  }

  async start(): Promise<void> {
    const { context } = this;
    const { subject } = this.#source.pattern;
    const queue = this.#queueGroup();
    // Joining the queue group first would take messages from bridges that can deliver them.
    await this.#source.connect();
    await context.retry('subscribe on NATS', () =>
      context.nats.run((connection) => {
        this.#subscription ??= connection.subscribe(subject, {
          queue,
          callback: (error, message) => {
            if (error === null) this.#take(message);
            else context.fail(new SetupError(`NATS refused the subscription: ${error.message}`));
          },
        });
        return connection.flush();
      }),
    );
  }

  async drain(): Promise<void> {
    await this.context.nats.run(async () => this.#subscription?.drain()).catch(() => {});
    await this.#source.drain();
  }

  /** NATS gives a message to one member of a group, even if the members listen to different subjects. */
  #queueGroup(): string {
    const { context, route } = this;
    const { subject } = this.#source.pattern;
    if (route.queue === undefined) return `${context.name}-${tokenFor(subject, route.stream)}`;
    const competes = (other: InRoute): boolean =>
      !other.jetstream &&
      other.queue === route.queue &&
      other.stream !== route.stream &&
      overlap(new SubjectPattern(other.subject).subject, subject);
    return context.options.in?.some(competes) ? `${route.queue}-${tokenFor(route.stream)}` : route.queue;
  }

  #take(message: Msg): void {
    if (this.#source.bytes < this.#bufferBytes) {
      this.#source.take(message);
      return;
    }
    this.context.counters.dropped++;
    this.context.log.warn({ subject: message.subject }, 'dropped a message: the buffer for the mesh is full');
  }
}
