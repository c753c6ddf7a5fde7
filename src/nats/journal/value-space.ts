import { manage } from '../connection/jetstream-api.js';
import type { NatsClient } from '../connection/nats-client.js';

/** A broker takes this share of the free space at a time, since others write too. */
const SHARE = 1 / 16;
/** This share of `max_bytes` stays free, up to `MAX_RESERVE_BYTES`. */
const RESERVE = 1 / 16;
const MAX_RESERVE_BYTES = 16 * 1024 * 1024;
/** The most that is written without asking again, since the stream may be given a limit at any time. */
const MAX_CREDIT_BYTES = 16 * 1024;

/**
 * Keeps the values stream short of its `max_bytes`. `discard: new` is not enough: nats-server 2.9 leaves a
 * message's subject and framing out when it checks for room, and then drops the oldest key to make up for them.
 */
export class ValueSpace {
  /** What may still be written on the strength of the last answer. */
  #credit = 0;

  constructor(
    private readonly nats: NatsClient,
    private readonly stream: string,
  ) {}

  /** How many of the writes with these sizes may be made now, from the first on. Throws if none may. */
  async admit(sizes: readonly number[]): Promise<number> {
    let allowed = this.#credit;
    if (sizes.reduce((sum, size) => sum + size, 0) > allowed) {
      this.#credit = 0;
      allowed = await this.#ask(sizes[0]);
    }
    let count = 0;
    while (count < sizes.length && sizes[count] <= allowed) allowed -= sizes[count++];
    this.#credit = Math.min(allowed, MAX_CREDIT_BYTES);
    return count;
  }

  /** The bytes that may be written, `least` or more. */
  async #ask(least: number): Promise<number> {
    const { config, state } = await manage(this.nats, ({ streams }) => streams.info(this.stream));
    const { max_bytes: limit } = config;
    if (limit <= 0) return Infinity;
    const free = limit - state.bytes;
    if (least > free - Math.min(limit * RESERVE, MAX_RESERVE_BYTES))
      throw new Error(`the JetStream stream ${this.stream} is full; raise its max_bytes, which is ${limit}`);
    return Math.max(least, free * SHARE);
  }
}
