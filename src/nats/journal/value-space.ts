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
 * message's subject and framing out when it checks for room, and then drops the oldest message to make up for them.
 */
export class ValueSpace {
  /** The bytes that may still be written without asking. */
  #credit = 0;
  /** What the stream may hold, as of the last refresh. */
  capacity = Infinity;

  constructor(
    private readonly nats: NatsClient,
    private readonly stream: string,
  ) {}

  /** How many of the writes with these sizes may be made now, from the first on. Throws if none may. */
  async admit(sizes: readonly number[]): Promise<number> {
    const total = sizes.reduce((sum, size) => sum + size, 0);
    if (total <= this.#credit) {
      this.#credit -= total;
      return sizes.length;
    }
    const { limit, free, usable } = await this.refresh();
    if (sizes[0] > usable)
      throw new Error(`the JetStream stream ${this.stream} is full; raise its max_bytes, which is ${limit}`);
    let count = 1;
    for (let sum = sizes[0]; count < sizes.length && sum + sizes[count] <= free * SHARE; )
      sum += sizes[count++];
    return count;
  }

  /** Asks the server. Without a limit, all three numbers are infinite. */
  async refresh(): Promise<{ limit: number; free: number; usable: number }> {
    const { config, state } = await manage(this.nats, ({ streams }) => streams.info(this.stream));
    const limit = config.max_bytes > 0 ? config.max_bytes : Infinity;
    const reserve = Math.min(limit * RESERVE, MAX_RESERVE_BYTES);
    this.capacity = limit - reserve;
    const free = limit - state.bytes;
    // Credit may be spent after other brokers have filled the stream, so all of theirs must fit in the reserve.
    this.#credit = Math.min(free - reserve, reserve * SHARE, MAX_CREDIT_BYTES);
    return { limit, free, usable: free - reserve };
  }
}
