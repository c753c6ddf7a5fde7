import type { Clock } from '../../src/core/clock.js';

const EPOCH = Date.UTC(2024, 0, 1);
/** Tasks that keep scheduling each other without time passing would hang a test; this fails it. */
const MAX_ROUNDS_PER_INSTANT = 100_000;

interface Timer {
  at: number;
  order: number;
  task: (() => void) | undefined;
}

const earlier = (a: Timer, b: Timer) => a.at < b.at || (a.at === b.at && a.order < b.order);

/** Time that passes only inside `run` and `runUntil`. Timers of one instant run in the order set. */
export class VirtualClock implements Clock {
  private time = EPOCH;
  private order = 0;
  /** A binary heap, earliest first. */
  private readonly timers: Timer[] = [];
  private immediate: (() => void)[] = [];

  now(): number {
    return this.time;
  }

  wall(): number {
    return this.time;
  }

  after(ms: number, task: () => void): () => void {
    const timer: Timer = { at: this.time + Math.max(ms, 0), order: this.order++, task };
    const { timers } = this;
    let at = timers.length;
    while (at > 0 && earlier(timer, timers[(at - 1) >> 1])) {
      timers[at] = timers[(at - 1) >> 1];
      at = (at - 1) >> 1;
    }
    timers[at] = timer;
    return () => {
      timer.task = undefined;
    };
  }

  soon(task: () => void): void {
    this.immediate.push(task);
  }

  run(ms: number): void {
    const end = this.time + ms;
    this.finishInstant();
    while (this.timers.length > 0 && this.timers[0].at <= end) {
      this.time = this.timers[0].at;
      this.finishInstant();
    }
    this.time = end;
  }

  /** Runs until the condition holds, and says whether it did. Looks at most once per millisecond. */
  runUntil(condition: () => boolean, limitMs: number): boolean {
    const end = this.time + limitMs;
    this.finishInstant();
    while (!condition()) {
      if (this.time >= end) return false;
      const next = Math.max(this.timers[0]?.at ?? end, this.time + 1);
      this.run(Math.min(next, end) - this.time);
    }
    return true;
  }

  private finishInstant(): void {
    for (let round = 0; round < MAX_ROUNDS_PER_INSTANT; round++) {
      const setBefore = this.order;
      while (this.isDue() && this.timers[0].order < setBefore) this.takeFirst().task?.();
      if (this.immediate.length > 0) {
        const tasks = this.immediate;
        this.immediate = [];
        for (const task of tasks) task();
      } else if (!this.isDue()) return;
    }
    throw new Error('Tasks keep scheduling each other without letting time pass.');
  }

  private isDue(): boolean {
    return this.timers.length > 0 && this.timers[0].at <= this.time;
  }

  private takeFirst(): Timer {
    const { timers } = this;
    const first = timers[0];
    const last = timers.pop() as Timer;
    if (last === first) return first;
    let at = 0;
    for (let child = 1; child < timers.length; child = 2 * at + 1) {
      if (child + 1 < timers.length && earlier(timers[child + 1], timers[child])) child++;
      if (!earlier(timers[child], last)) break;
      timers[at] = timers[child];
      at = child;
    }
    timers[at] = last;
    return first;
  }
}
