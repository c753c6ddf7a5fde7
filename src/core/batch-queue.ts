import type { Clock } from './clock.js';
import { Signal } from './signal.js';

export interface BatchQueueOptions<T> {
  readonly clock: Clock;
  /** A round takes no more items once it has this many bytes. */
  readonly roundBytes: number;
  /** An idle queue waits for the end of the tick, so that the rest of the input at hand joins the round. */
  readonly linger: boolean;
  /** Deals with one round, retries included. If it never calls `done`, the queue has stopped for good. */
  send(items: T[], done: () => void): void;
}

/**
 * Sends items in order, in rounds, one round at a time. With two in flight, a retry of the first could
 * be overtaken by the second. What is added meanwhile makes the next round.
 */
export class BatchQueue<T> {
  /** The size of the items that wait or are in flight. */
  bytes = 0;
  /** Notified at the end of each round. */
  readonly roundEnded = new Signal();
  /** Those that have not started, oldest first. */
  private readonly rounds: { items: T[]; bytes: number }[] = [];
  private running = false;
  private inFlight = false;

  constructor(private readonly options: BatchQueueOptions<T>) {}

  /** Nothing waits and nothing is in flight. */
  get idle(): boolean {
    return !this.running;
  }

  /** A complete round waits behind the present one, so a reader who can wait should, until a round ends. */
  get full(): boolean {
    return this.rounds.length > (this.inFlight ? 1 : 2);
  }

  add(item: T, bytes: number): void {
    const { clock, roundBytes, linger } = this.options;
    let round = this.rounds.at(-1);
    if (round === undefined || round.bytes >= roundBytes) {
      round = { items: [], bytes: 0 };
      this.rounds.push(round);
    }
    round.items.push(item);
    round.bytes += bytes;
    this.bytes += bytes;
    if (this.running) return;
    this.running = true;
    if (linger) clock.soon(() => this.sendNext());
    else this.sendNext();
  }

  private sendNext(): void {
    const [{ items, bytes }] = this.rounds.splice(0, 1);
    this.inFlight = true;
    this.options.send(items, () => {
      this.inFlight = false;
      this.bytes -= bytes;
      this.running = this.rounds.length > 0;
      if (this.running) this.options.clock.soon(() => this.sendNext());
      this.roundEnded.notify();
    });
  }
}
