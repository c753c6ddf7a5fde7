import type { LogContext } from '../log/journal.js';
import { isTrace } from '../log/journal-monitor.js';
import type { JournalMark } from '../protocol/messages.js';

/** Asks the journal which sources of a stream have stored events since a mark, until it answers. */
export class SourceSearch {
  /** The record after which to look, while a search has yet to be sent. */
  private due: number | undefined;
  private running = false;

  constructor(
    private readonly context: LogContext,
    private readonly stream: string,
    private readonly found: (sources: string[]) => void,
  ) {}

  get pending(): boolean {
    return this.running || this.due !== undefined;
  }

  start([, after]: JournalMark): void {
    if (this.context.journal !== undefined) this.due = Math.min(after, this.due ?? after);
  }

  /** Sends the search that is due. */
  tick(): void {
    const { journal, clock } = this.context;
    const after = this.due;
    if (journal === undefined || after === undefined || this.running) return;
    this.due = undefined;
    this.running = true;
    journal.sources(this.stream, 0, after).then(
      (sources) =>
        clock.soon(() => {
          this.running = false;
          this.found(sources.filter((source) => !isTrace(source)));
        }),
      () => {
        this.running = false;
        this.due = Math.min(after, this.due ?? after);
      },
    );
  }
}
