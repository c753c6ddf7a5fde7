import type { Clock } from '../core/clock.js';
import { LAGGING } from '../protocol/status.js';
import type { SendBuffer } from './wire/send-buffer.js';

/**
 * How long output takes to be read by one client. The size of its queue does not tell: the kernel and the network
 * hold megabytes that count as sent. So a ping goes in line with the output, one at a time, and its answer is timed.
 */
export class LagMeter {
  private measured = 0;
  private askedAt = Number.NEGATIVE_INFINITY;
  private waiting = false;
  /** The answer may have waited for the broker, so its time says nothing of the client. */
  private spoiled = false;
  private workAsked = 0;

  constructor(
    private readonly clock: Clock,
    private readonly output: Pick<SendBuffer, 'probe' | 'blocked'>,
  ) {}

  /** Milliseconds. It rises for as long as a ping is unanswered. */
  get lag(): number {
    return Math.max(this.measured, this.waiting && !this.spoiled ? this.clock.now() - this.askedAt : 0);
  }

  /**
   * A client that keeps up is asked once in a period, and only if it has been sent something since.
   * @param work A count that rises with the events sent.
   * @param heard The broker is reading from this client.
   */
  tick(period: number, work: number, heard: boolean): void {
    const { clock, output } = this;
    const behind = output.blocked || this.measured >= LAGGING;
    const due = behind || (work !== this.workAsked && clock.now() - this.askedAt >= period);
    if (due && !this.waiting) {
      [this.waiting, this.spoiled, this.askedAt, this.workAsked] = [true, false, clock.now(), work];
      output.probe(() => {
        this.waiting = false;
        if (!this.spoiled) this.measured = clock.now() - this.askedAt;
      });
    }
    this.spoiled = !output.blocked && (this.spoiled || !heard);
  }
}
