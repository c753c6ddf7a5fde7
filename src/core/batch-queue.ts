import { type Clock, coalesced } from './clock.js';
import { Signal } from './signal.js';

export interface BatchQueueOptions<T> {
  readonly clock: Pick<Clock, 'soon'>;
  /** A round takes no more items once it has this many bytes. */
  readonly roundBytes: number;
  /** An idle queue waits for the end of the tick, so that the rest of the input at hand joins the round. */
  readonly linger: boolean;
  /** Deals with one round, retries included. If it never calls `done`, the queue has stopped for good. */
  send(items: T[], done: () => void): void;
  /**
   * May start the rounds behind the one in flight, in order and one in each tick. If it returns true, the round takes
   * no more items. `send` still gets each in its turn, as the same array.
   */
  sendAhead?(items: T[]): boolean;
}

/**
 * Sends items in order, in rounds, one round at a time. With two in flight, a retry of the first could be overtaken
 * by the second, so a sender that has `sendAhead` must rule that out. What is added meanwhile makes the next round.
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
  /** So many of `rounds` have been sent ahead. */
  private ahead = 0;
  private offerSoon: (() => void) | undefined;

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
    if (round === undefined || round.bytes >= roundBytes || this.ahead === this.rounds.length) {
      round = { items: [], bytes: 0 };
      this.rounds.push(round);
    }
    round.items.push(item);
    round.bytes += bytes;
    this.bytes += bytes;
    const { running } = this;
    this.running = true;
    if (running) this.offerNext();
    else if (linger) clock.soon(() => this.sendNext());
    else this.sendNext();
  }

  private offerNext(): void {
    const { clock, sendAhead } = this.options;
    if (sendAhead === undefined || this.ahead === this.rounds.length) return;
    this.offerSoon ??= coalesced(clock, () => {
      const round = this.rounds[this.ahead];
      if (round === undefined || !this.inFlight || !sendAhead(round.items)) return;
      this.ahead++;
      this.offerNext();
    });
    this.offerSoon();
  }

  private sendNext(): void {
    const [{ items, bytes }] = this.rounds.splice(0, 1);
    this.inFlight = true;
    if (this.ahead > 0) this.ahead--;
    this.offerNext();
    this.options.send(items, () => {
      this.inFlight = false;
      this.bytes -= bytes;
      this.running = this.rounds.length > 0;
      if (this.running) this.options.clock.soon(() => this.sendNext());
      this.roundEnded.notify();
    });
  }
}
