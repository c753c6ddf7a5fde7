/**
 * Every bridge with an out-route gets every event, so only one of them may run it. They choose over plain
 * NATS: the leader sends heartbeats with its cursor; after silence the others claim the route, and the lowest
 * id takes over from that cursor. Of two leaders, the one of the later term stays.
 */

import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Msg, NatsConnection } from 'nats';
import { z } from 'zod';
import { tryParseJson } from '../../protocol/json.js';
import type { BridgeContext } from './context.js';

const HEARTBEAT_MS = 250;
const SILENCE_MS = 3000;
/** How long a bridge listens for a leader before it acts as one. */
const LISTEN_MS = 400;

const NOTICE = z.object({
  v: z.literal(1),
  kind: z.enum(['claim', 'lead', 'resign']),
  id: z.string(),
  term: z.int(),
  cursor: z.string().optional(),
});
type Notice = z.infer<typeof NOTICE>;

export interface ElectionListener {
  /** Start to run the route. `cursor` is the last leader's, if that was heard. */
  lead(cursor: string | undefined): void;
  /** Another bridge runs the route; stop at once. */
  follow(active: boolean): void;
  /** While leading: how far the route has got, once it is active. */
  cursor(): string | undefined;
}

export class Election {
  readonly #id = randomUUID();
  #state: 'following' | 'claiming' | 'leading' | 'ended' = 'following';
  #term = 0;
  #cursor: string | undefined;
  /** When a leader, or a claim better than ours, was last heard. */
  #heardAt = Number.NEGATIVE_INFINITY;
  #tickedAt = performance.now();
  /** Until then, a leader that was disconnected or frozen sends no events, as it may have been replaced. */
  #listenUntil = 0;
  #connection: NatsConnection | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly context: BridgeContext,
    private readonly subject: string,
    private readonly listener: ElectionListener,
  ) {}

  async start(): Promise<void> {
    const { context } = this;
    const { nats } = context;
    await context.retry('subscribe on NATS', () =>
      nats.run((connection) => {
        if (this.#connection === undefined)
          connection.subscribe(this.subject, {
            callback: (error, message) => error ?? this.#hear(message),
          });
        this.#connection = connection;
        // Fails if the subscription is beyond the server's limit.
        return connection.flush();
      }),
    );
    nats.onUp(() => {
      // The leader needs time to come back too.
      this.#heardAt = performance.now();
      this.#listenUntil = performance.now() + LISTEN_MS;
    });
    this.#timer = setInterval(() => this.#tick(), HEARTBEAT_MS);
    this.#tick();
  }

  /** Resolves when a leader that was cut off or frozen would have heard of its successor. */
  async confirmLeadership(): Promise<void> {
    this.#detectFreeze();
    const wait = this.#listenUntil - performance.now();
    if (wait > 0) await sleep(wait);
  }

  /** A leader hands over to the others, which go on from its cursor. */
  end(): void {
    if (this.#state === 'leading') this.#announce('resign');
    this.#state = 'ended';
    clearInterval(this.#timer);
  }

  #tick(): void {
    const { nats } = this.context;
    if (nats.closed) this.end();
    this.#detectFreeze();
    if (this.#state === 'leading') this.#announce('lead');
    const silent = performance.now() - this.#heardAt > SILENCE_MS;
    if (this.#state === 'following' && nats.up && silent) void this.#claim();
  }

  #detectFreeze(): void {
    const now = performance.now();
    if (now - this.#tickedAt > SILENCE_MS - LISTEN_MS) this.#listenUntil = now + LISTEN_MS;
    this.#tickedAt = now;
  }

  async #claim(): Promise<void> {
    const heardAt = this.#heardAt;
    this.#state = 'claiming';
    this.#announce('claim');
    await sleep(LISTEN_MS);
    // After a round trip, all that the server had for us has been heard, however busy this process is.
    const listened = await this.context.nats.flush();
    if (this.#state !== 'claiming') return;
    this.#state = listened && this.#heardAt === heardAt ? 'leading' : 'following';
    if (this.#state !== 'leading') return;
    this.#term++;
    this.listener.lead(this.#cursor);
    this.#announce('lead');
  }

  #hear(message: Msg): void {
    const notice = NOTICE.safeParse(tryParseJson(message.string())).data;
    if (notice === undefined || notice.id === this.#id || this.#state === 'ended') return;
    const lower = notice.id < this.#id;
    if (this.#state === 'leading') {
      const outranks = notice.term > this.#term || (notice.term === this.#term && lower);
      if (notice.kind === 'claim') this.#announce('lead');
      if (notice.kind !== 'lead' || !outranks) return;
      this.#state = 'following';
    }
    if (notice.kind === 'claim') {
      if (lower) this.#heardAt = performance.now();
      else if (this.#state === 'claiming') this.#announce('claim');
      return;
    }
    if (notice.term >= this.#term) this.#cursor = notice.cursor ?? this.#cursor;
    this.#term = Math.max(this.#term, notice.term);
    this.#heardAt = notice.kind === 'lead' ? performance.now() : Number.NEGATIVE_INFINITY;
    if (notice.kind === 'lead') this.listener.follow(notice.cursor !== undefined);
  }

  #announce(kind: Notice['kind']): void {
    const { nats } = this.context;
    if (!nats.up) return;
    const notice: Notice = { v: 1, kind, id: this.#id, term: this.#term };
    const whole = JSON.stringify({ ...notice, cursor: this.listener.cursor() });
    this.#connection?.publish(this.subject, whole.length <= nats.maxPayload ? whole : JSON.stringify(notice));
  }
}
