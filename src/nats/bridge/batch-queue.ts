import { setImmediate as nextTurn } from 'node:timers/promises';

const ROUND_BYTES = 2 * 1024 * 1024;
/** Counted for each item on top of its bytes, so that tiny ones are bounded too. */
const ITEM_OVERHEAD_BYTES = 256;

/**
 * Passes items on in rounds, one round at a time, so that nothing overtakes a round that is being tried
 * again. Whatever arrives during one round makes up the next.
 */
export class BatchQueue<T> {
  /** The size of all that has not been passed on yet. */
  bytes = 0;
  /** Those that have not started. */
  readonly #rounds: { items: T[]; bytes: number }[] = [];
  #waiters: (() => void)[] = [];
  #running = false;

  constructor(
    private readonly send: (items: T[]) => Promise<void>,
    /** Called if `send` rejects. The conveyor has then stopped for good. */
    private readonly fail: (error: unknown) => void,
  ) {}

  /** Whether the next round is already complete, so that a reader who can wait should. */
  get full(): boolean {
    return this.#rounds.length > 1;
  }

  add(item: T, bytes: number): void {
    let round = this.#rounds.at(-1);
    if (round === undefined || round.bytes >= ROUND_BYTES) {
      round = { items: [], bytes: 0 };
      this.#rounds.push(round);
    }
    round.items.push(item);
    round.bytes += bytes + ITEM_OVERHEAD_BYTES;
    this.bytes += bytes + ITEM_OVERHEAD_BYTES;
    if (!this.#running) this.#run().catch(this.fail);
  }

  async room(): Promise<void> {
    while (this.full) await this.#roundEnd();
  }

  async empty(): Promise<void> {
    while (this.bytes > 0) await this.#roundEnd();
  }

  #roundEnd(): Promise<void> {
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  async #run(): Promise<void> {
    this.#running = true;
    // Lets the rest of the input at hand join the first round.
    await nextTurn();
    for (let round = this.#rounds.shift(); round !== undefined; round = this.#rounds.shift()) {
      await this.send(round.items);
      this.bytes -= round.bytes;
      for (const wake of this.#waiters.splice(0)) wake();
    }
    this.#running = false;
  }
}
