import type { BrokerContext } from '../protocol/context.js';

/** The next begins at once while the broker's queries hold less than this share of its memory. */
const FREE_SHARE = 0.05;

/**
 * Lets a broker's large snapshots be read one after another, since each is held whole until its client has taken
 * it. One that is slow holds up the next for `memoryWait` at most, unless memory is tight.
 */
export class LargeSnapshots {
  private readonly waiting: ((read: () => void) => void)[] = [];
  private reading = 0;
  private beganAt = Number.NEGATIVE_INFINITY;

  constructor(private readonly context: BrokerContext) {}

  /** One could begin now. */
  get open(): boolean {
    return this.waiting.length === 0 && this.hasRoom;
  }

  /** The task must call `read` when its last page has come. */
  enqueue(task: (read: () => void) => void): void {
    this.waiting.push(task);
    this.advance();
  }

  private get hasRoom(): boolean {
    const { memory, clock, timers } = this.context;
    if (memory.tight) return false;
    const free = this.reading === 0 && memory.used.queries < FREE_SHARE * memory.limit;
    return free || clock.now() - this.beganAt >= timers.memoryWait;
  }

  private readonly advance = (): void => {
    const { clock, stateChanged } = this.context;
    const task = this.hasRoom ? this.waiting.shift() : undefined;
    if (task !== undefined) {
      this.reading++;
      this.beganAt = clock.now();
      task(() => {
        this.reading--;
        if (this.waiting.length > 0) stateChanged.notify();
      });
    }
    if (this.waiting.length > 0) stateChanged.wait(this.advance);
  };
}
