import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from '../../client/node.js';
import type { Entry, Subscription } from '../../client/types.js';
import type { BatchQueue } from '../../core/batch-queue.js';
import { RangecastError } from '../../protocol/errors.js';
import { type BridgeContext, ITEM_OVERHEAD_BYTES } from './context.js';
import type { CursorStore } from './cursor-store.js';
import type { Election } from './election.js';
import type { OutboundMessage, SinkConnector } from './sink-connector.js';

const SAVE_MS = 250;

/**
 * One period in which this bridge leads an out-route: it subscribes in the mesh and feeds the sink. The
 * cursor that it saves and announces never passes an event that the sink has not dealt with.
 */
export class LeadershipTerm {
  readonly #queue: BatchQueue<{ entry: Entry; message: OutboundMessage | undefined }>;
  #subscription: Subscription | undefined;
  /** The cursor up to which NATS has everything, as of the last round. */
  #sent: { readonly cursor: string } | undefined;
  #reading: Promise<void> | undefined;
  #saving: Promise<void> | undefined;
  #state: 'running' | 'draining' | 'ended' = 'running';

  constructor(
    private readonly context: BridgeContext,
    private readonly sink: SinkConnector,
    private readonly mesh: Client,
    private readonly election: Election,
    /** In JetStream mode. */
    private readonly cursors: CursorStore | undefined,
  ) {
    this.#queue = context.queue(async (round) => {
      const messages = round.flatMap(({ message }) => message ?? []);
      await sink.send(messages, () => this.#stillLeading());
      if (this.#state !== 'ended') this.#sent = round[round.length - 1].entry;
    });
  }

  /** Everything before this cursor has been dealt with. Undefined until the subscription is active. */
  get cursor(): string | undefined {
    // The subscription's own cursor also moves while nothing matches, which keeps it from expiring.
    if (this.#queue.idle && this.#subscription !== undefined && this.#state !== 'ended') {
      this.#sent = { cursor: this.#subscription.cursor };
    }
    return this.#sent?.cursor;
  }

  /** Resolves once the subscription is active, and in JetStream mode once its cursor has been saved. */
  async start(announced: string | undefined): Promise<void> {
    const { context, cursors } = this;
    const subscription = await this.#subscribe(cursors === undefined ? announced : await cursors.load());
    if (this.#state !== 'running') return subscription.close();
    await cursors?.save(subscription.cursor);
    if (this.#state !== 'running') return subscription.close();
    this.#subscription = subscription;
    this.#sent = { cursor: subscription.cursor };
    this.#reading = this.#read(subscription).catch(context.fail);
    if (cursors !== undefined) this.#saving = this.#keepSaving(cursors).catch(context.fail);
  }

  /** Takes no more events, sends those that it has, and saves its cursor. */
  async drain(): Promise<void> {
    this.#state = 'draining';
    void this.#subscription?.close();
    await this.#reading;
    await this.#queue.roundEnded.until(() => this.#queue.idle);
    await this.#saving;
    const { cursor } = this;
    if (cursor !== undefined) await this.cursors?.save(cursor);
  }

  /** Stops at once. The new leader sends what is left. */
  abandon(): void {
    this.#state = 'ended';
    void this.#subscription?.close();
  }

  async #subscribe(cursor: string | undefined): Promise<Subscription> {
    const { context, mesh } = this;
    const { stream, subject, filter } = this.sink.route;
    const onGap = ({ reason }: { reason: string }): void => {
      context.counters.gaps++;
      context.log.error({ stream, subject, reason }, 'events may have been missed');
    };
    try {
      return await context.retry('subscribe in the mesh', () =>
        mesh.subscribe(stream, filter, { cursor, onGap }),
      );
    } catch (error) {
      if (cursor === undefined || !(error instanceof RangecastError && error.code === 'bad_cursor'))
        throw error;
      onGap({ reason: error.code });
      return this.#subscribe(undefined);
    }
  }

  async #read(subscription: Subscription): Promise<void> {
    const queue = this.#queue;
    for await (const entry of subscription.entries()) {
      const message = this.sink.prepare(entry);
      queue.add({ entry, message }, (message?.data.length ?? 0) + ITEM_OVERHEAD_BYTES);
      if (queue.full) await queue.roundEnded.until(() => !queue.full);
    }
  }

  async #keepSaving(cursors: CursorStore): Promise<void> {
    while (this.#state === 'running' && !this.context.nats.closed) {
      const cursor = (await this.#stillLeading()) ? this.cursor : undefined;
      if (cursor !== undefined) await cursors.save(cursor);
      await sleep(SAVE_MS);
    }
  }

  async #stillLeading(): Promise<boolean> {
    await this.election.confirmLeadership();
    return this.#state !== 'ended' && !this.context.nats.closed;
  }
}
