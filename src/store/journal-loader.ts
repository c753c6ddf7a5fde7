import { hashText } from '../core/hash.js';
import type { JournalValue, LogContext } from '../log/journal.js';
import { fromJournal, unpackValue } from './packed-value.js';
import { bucketOf, hashKey, type Placement } from './placement.js';
import type { Store } from './store.js';

const RETRY_MS = 1000;

/** Reads back the stored values that this broker owns. Those that the mesh holds in a newer version lose. */
export class JournalLoader {
  private state: 'due' | 'running' | 'done' = 'due';
  private retryAt = 0;

  /** @param changed A value has changed without an event that says so. */
  constructor(
    private readonly context: LogContext,
    private readonly store: Store,
    private readonly placement: () => Placement,
    private readonly changed: () => void,
  ) {}

  get done(): boolean {
    return this.state === 'done' || this.context.journal === undefined;
  }

  tick(): void {
    const { clock, journal, log, stateChanged } = this.context;
    if (journal === undefined || this.state !== 'due' || clock.now() < this.retryAt) return;
    this.state = 'running';
    journal
      .loadValues((values) => this.take(values))
      .then(
        () => {
          this.state = 'done';
          stateChanged.notify();
        },
        (error: unknown) => {
          log.warn({ cause: String(error) }, 'could not read current values from the journal');
          this.state = 'due';
          this.retryAt = clock.now() + RETRY_MS;
        },
      );
  }

  private take(values: readonly JournalValue[]): void {
    for (const stored of values) {
      const { stream, key } = stored;
      if (!this.placement().owns(bucketOf(hashKey(hashText(stream), key)))) continue;
      if (this.store.merge(stream, key, unpackValue(fromJournal(stored)))) this.changed();
    }
  }
}
