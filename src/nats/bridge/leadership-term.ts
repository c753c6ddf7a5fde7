import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from '../../client/node.js';
import type { Entry, Subscription } from '../../client/types.js';
import { RangecastError } from '../../protocol/errors.js';
import { BatchQueue } from './batch-queue.js';
import type { BridgeContext } from './context.js';
import type { CursorStore } from './cursor-store.js';
import type { OutRoute } from './options.js';
import type { Departure, SinkConnector } from './sink-connector.js';

const SAVE_MS = 250;

export interface ShiftSetting {
  readonly context: BridgeContext;
  readonly route: OutRoute;
  readonly mesh: Client;
  readonly outlet: SinkConnector;
  /** In JetStream mode. */
  readonly cursors: CursorStore | undefined;
  /** Resolves when it is safe to act as the leader. */
  certain(): Promise<void>;
}

/** One spell in which this bridge runs an out-route. */
export class LeadershipTerm {
  readonly #conveyor: BatchQueue<{ entry: Entry; departure: Departure | undefined }>;
  #subscription: Subscription | undefined;
  /** The place up to which NATS has everything, as of the last round. */
  #sent: { readonly cursor: string } | undefined;
  #reading: Promise<void> | undefined;
  #saving: Promise<void> | undefined;
  #state: 'running' | 'draining' | 'ended' = 'running';

  constructor(private readonly setting: ShiftSetting) {
    this.#conveyor = new BatchQueue(async (round) => {
      const departures = round.flatMap(({ departure }) => departure ?? []);
      await setting.outlet.send(departures, () => this.#stillLeading());
      if (this.#state !== 'ended') this.#sent = round[round.length - 1].entry;
    }, setting.context.fail);
  }

  /** Everything before this cursor has been dealt with. Undefined until the subscription is active. */
  get cursor(): string | undefined {
    // The subscription's own cursor also moves while nothing matches, which keeps it from expiring.
    if (this.#conveyor.bytes === 0 && this.#subscription !== undefined && this.#state !== 'ended') {
      this.#sent = { cursor: this.#subscription.cursor };
    }
    return this.#sent?.cursor;
  }

  /** Resolves once the subscription is active, and in JetStream mode once its place has been saved. */
  async start(heard: string | undefined): Promise<void> {
    const { context, cursors } = this.setting;
    const subscription = await this.#subscribe(cursors === undefined ? heard : await cursors.load());
    if (this.#state !== 'running') return subscription.close();
    await cursors?.save(subscription.cursor);
    if (this.#state !== 'running') return subscription.close();
    this.#subscription = subscription;
    this.#sent = { cursor: subscription.cursor };
    this.#reading = this.#read(subscription).catch(context.fail);
    if (cursors !== undefined) this.#saving = this.#keepSaving(cursors).catch(context.fail);
  }

  /** Takes no more events, sends those that it has, and saves its place. */
  async drain(): Promise<void> {
    this.#state = 'draining';
    void this.#subscription?.close();
    await this.#reading;
    await this.#conveyor.empty();
    await this.#saving;
    const { cursor } = this;
    if (cursor !== undefined) await this.setting.cursors?.save(cursor);
  }

  /** Stops at once. The new leader sends what is left. */
  abandon(): void {
    this.#state = 'ended';
    void this.#subscription?.close();
  }

  async #subscribe(cursor: string | undefined): Promise<Subscription> {
    const { context, route, mesh } = this.setting;
    const onGap = ({ reason }: { reason: string }): void => {
      context.counters.gaps++;
      context.log.error(
        { stream: route.stream, subject: route.subject, reason },
        'events may have been missed',
      );
    };
    try {
      return await context.insist('subscribe in the mesh', () =>
        mesh.subscribe(route.stream, route.filter, { cursor, onGap }),
      );
    } catch (error) {
      if (cursor === undefined || !(error instanceof RangecastError && error.code === 'bad_cursor'))
        throw error;
      onGap({ reason: error.code });
      return this.#subscribe(undefined);
    }
  }

  async #read(subscription: Subscription): Promise<void> {
    const conveyor = this.#conveyor;
    for await (const entry of subscription.entries()) {
      const departure = this.setting.outlet.prepare(entry);
      conveyor.add({ entry, departure }, departure?.data.length ?? 0);
      if (conveyor.full) await conveyor.room();
    }
  }

  async #keepSaving(cursors: CursorStore): Promise<void> {
    while (this.#state === 'running' && !this.setting.context.link.closed) {
      const cursor = (await this.#stillLeading()) ? this.cursor : undefined;
      if (cursor !== undefined) await cursors.save(cursor);
      await sleep(SAVE_MS);
    }
  }

  async #stillLeading(): Promise<boolean> {
    await this.setting.certain();
    return this.#state !== 'ended' && !this.setting.context.link.closed;
  }
}
