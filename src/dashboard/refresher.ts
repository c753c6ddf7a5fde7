/** A load is followed by a rest of so many times its length, so an open page takes little of a busy mesh. */
const REST = 10;
const LONGEST_REST_MS = 60_000;

/** Keeps the latest answer to a question, and asks again when that is old. One load is under way at a time. */
export class Refresher<T> {
  value: T | undefined;
  /** Why the last load failed. The value is then the one from before. */
  failure: string | undefined;
  private load: (() => Promise<T>) | undefined;
  private loading = false;
  private due = 0;

  constructor(
    private readonly periodMs: number,
    private readonly changed: () => void,
  ) {}

  /** Replaces the question. An answer to the earlier one is dropped. */
  ask(load: (() => Promise<T>) | undefined, keep?: 'until answered'): void {
    this.load = load;
    this.failure = undefined;
    if (load === undefined || keep === undefined) this.value = undefined;
    this.loading = false;
    this.changed();
    this.refresh();
  }

  refresh(): void {
    this.due = 0;
    void this.tick();
  }

  async tick(): Promise<void> {
    const { load } = this;
    const began = performance.now();
    if (load === undefined || this.loading || began < this.due) return;
    [this.loading, this.due] = [true, Infinity];
    const [outcome] = await Promise.allSettled([load()]);
    if (load !== this.load) return;
    const now = performance.now();
    this.loading = false;
    const rest = Math.max(this.periodMs, Math.min(LONGEST_REST_MS, REST * (now - began)));
    // A refresh that was asked for meanwhile stays due.
    this.due = Math.min(this.due, now + rest);
    if (outcome.status === 'fulfilled') [this.value, this.failure] = [outcome.value, undefined];
    else this.failure = outcome.reason.message;
    this.changed();
  }
}
