import type { Reporter } from '../reporter.js';
import type { ClientCursor } from './cursor.js';

/** Passes a subscription's cursors to `onCursor`: one call at a time, and none ahead of a handler that still runs. */
export class CursorSaver {
  private readonly running = new Set<Promise<void>>();
  private due: ClientCursor | undefined;
  private saved: string | undefined;
  private busy = false;

  constructor(
    private readonly stream: string,
    private readonly save: (cursor: string) => unknown,
    private readonly reporter: Reporter,
  ) {}

  /** Cursors that are offered from now on wait for what a handler has returned. */
  waitFor(handled: Promise<void>): void {
    this.running.add(handled);
    void handled.then(() => this.running.delete(handled));
  }

  /** Of those that are offered during a call, only the last is saved. */
  offer(cursor: ClientCursor): void {
    this.due = cursor;
    if (!this.busy) void this.run();
  }

  private async run(): Promise<void> {
    this.busy = true;
    // A handler that closes its subscription offers a cursor before it has returned its promise.
    await undefined;
    while (this.due !== undefined) {
      const text = this.due.toText(this.stream);
      this.due = undefined;
      if (text === this.saved) continue;
      this.saved = text;
      if (this.running.size > 0) await Promise.all(this.running);
      await this.reporter.guard(() => this.save(text));
    }
    this.busy = false;
  }
}
