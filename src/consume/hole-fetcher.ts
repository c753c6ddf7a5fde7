import type { FetchRequest, ReplayClient, ReplayPage } from '../log/replay-client.js';
import type { BrokerContext } from '../protocol/context.js';

/** Paces one reader's replay requests: one at a time, with a pause after each that brought nothing. */
export class HoleFetcher {
  /** A request is under way. */
  busy = false;
  private failures = 0;
  private retryAt = 0;

  constructor(
    private readonly context: BrokerContext,
    private readonly replay: Pick<ReplayClient, 'fetch'>,
  ) {}

  get ready(): boolean {
    return !this.busy && this.context.clock.now() >= this.retryAt;
  }

  /** @param known The highest sequence number that the reader knows of. A page with no more is no progress. */
  fetch(request: Omit<FetchRequest, 'failures'>, known: number, done: (page?: ReplayPage) => void): void {
    const { clock, timers } = this.context;
    this.busy = true;
    this.replay.fetch({ ...request, failures: this.failures }, (page) => {
      this.busy = false;
      this.failures = page === undefined ? this.failures + 1 : 0;
      const useless = page === undefined || (page.segments.length === 0 && page.head <= known);
      this.retryAt = useless ? clock.now() + timers.repair : 0;
      done(page);
    });
  }
}
