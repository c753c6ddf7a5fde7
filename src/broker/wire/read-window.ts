import type { BrokerContext } from '../../protocol/context.js';
import type { SendBuffer } from './send-buffer.js';

const FIRST_BYTES = 32 * 1024;
const LEAST_BYTES = 8 * 1024;
const MOST_BYTES = 4 * 1024 * 1024;
/** How long output may wait on its way, beyond the shortest round trip. */
const TARGET_DELAY = 200;
/** The client is asked for a receipt after each such share of the window. */
const RECEIPTS = 4;

/**
 * How much conflated output one client may have that it has not read. Only its receipts tell: the kernel and the
 * network hold seconds of a slow line's bytes, which the socket counts as sent. The window follows the rate at which
 * it reads, so that the line stays full and whatever else is sent waits only a moment.
 */
export class ReadWindow {
  private size = FIRST_BYTES;
  private unread = 0;
  /** Sent since the last request for a receipt. */
  private unasked = 0;
  private shortestTrip = Number.POSITIVE_INFINITY;
  private readonly waiting = new Set<() => void>();

  constructor(
    private readonly context: Pick<BrokerContext, 'clock' | 'limits'>,
    private readonly output: Pick<SendBuffer, 'whenRead'>,
  ) {}

  /** What one sender may send before the others have had their turn. */
  get room(): number {
    return Math.min(this.size - this.unread, this.size / RECEIPTS);
  }

  /** Runs a task once, when there is room. */
  wait(task: () => void): void {
    if (this.room > 0) task();
    else this.waiting.add(task);
  }

  sent(bytes: number): void {
    this.unread += bytes;
    this.unasked += bytes;
    if (this.unasked >= this.size / RECEIPTS || this.room <= 0) this.ask();
  }

  private ask(): void {
    const { clock, limits } = this.context;
    const [bytes, onItsWay, askedAt] = [this.unasked, this.unread, clock.now()];
    if (bytes === 0) return;
    this.unasked = 0;
    this.output.whenRead(() => {
      const trip = clock.now() - askedAt;
      this.shortestTrip = Math.min(this.shortestTrip, trip);
      // All that was on its way has been read in this time, which gives the least that the line can do.
      const fits = (onItsWay * (this.shortestTrip + TARGET_DELAY)) / Math.max(trip, 1);
      const wanted =
        fits < onItsWay
          ? Math.max(fits, this.size / 2)
          : Math.max(this.size, Math.min(fits, this.size + bytes));
      this.size = Math.min(Math.max(wanted, LEAST_BYTES), MOST_BYTES, limits.pendingBytes / 4);
      this.unread -= bytes;
      if (this.room <= 0) this.ask();
      else for (const task of [...this.waiting]) if (this.waiting.delete(task)) task();
    });
  }
}
