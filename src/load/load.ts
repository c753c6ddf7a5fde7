import { setTimeout as sleep, setImmediate as turn } from 'node:timers/promises';
import { build, type Histogram } from 'hdr-histogram-js';
import { systemClock } from '../core/clock.js';
import { Signal } from '../core/signal.js';
import { DeliveryChecker } from './delivery-checker.js';
import type { LoadEvent, LoadFilter, Workload } from './workload.js';

/** Events published in one turn of the event loop. */
const CHUNK = 500;
/** The most events published beyond the last whose deliveries are in. */
const WINDOW = 20_000;
const STALL_MS = 20_000;

export type Deliver = (subscription: number, event: LoadEvent) => void;

/** A system under load. */
export interface LoadTarget {
  /** Resolves once all are active. A subscription is known by its place in the list. */
  subscribe(filters: readonly LoadFilter[], deliver: Deliver): Promise<void>;
  /** Does what can be done beforehand, and returns a function that publishes a range of the events. */
  prepare(events: readonly LoadEvent[]): (from: number, to: number) => void;
  /** Resolves when the system has taken all that was published. */
  flush(): Promise<void>;
  close(): Promise<void>;
}

export interface RunOptions {
  events: number;
  /** Events a second. Without it, as fast as deliveries come back. */
  rate?: number;
  /** Timing each delivery costs a little throughput. */
  latency?: boolean;
}

export interface Outcome {
  events: number;
  deliveries: number;
  seconds: number;
  eventsPerSecond: number;
  deliveriesPerSecond: number;
  latencyMs?: { p50: number; p99: number; p999: number; max: number };
}

/** Publishes a workload to a target, and checks that each subscription gets its matches, in order. */
export class LoadGenerator {
  /** Events, in all runs so far. */
  published = 0;
  private readonly checker: DeliveryChecker;
  private readonly publish: (from: number, to: number) => void;
  private readonly window: number;
  /** By event id: when it was last due to be sent. */
  private readonly scheduled: Float64Array;
  private microseconds: Histogram | undefined;
  /** Notified once `awaited` deliveries are in, and at a wrong one. */
  private readonly arrived = new Signal();
  private awaited = 0;

  /** Only the first `checked` subscriptions are checked, so the others are free to move. */
  constructor(
    private readonly target: LoadTarget,
    private readonly workload: Workload,
    private readonly checked = workload.filters.length,
  ) {
    const { filters, events } = workload;
    this.checker = new DeliveryChecker({ filters: filters.slice(0, checked), events });
    this.publish = target.prepare(events);
    this.window = Math.min(WINDOW, events.length >> 1);
    this.scheduled = new Float64Array(events.length);
  }

  subscribe(): Promise<void> {
    const { checker, scheduled, checked } = this;
    return this.target.subscribe(this.workload.filters, (subscription, { id }) => {
      if (subscription >= checked) return;
      checker.record(subscription, id);
      this.microseconds?.recordValue(Math.max(0, Math.round(1000 * (performance.now() - scheduled[id]))));
      if (checker.delivered >= this.awaited || checker.wrong > 0) this.arrived.notify();
    });
  }

  /**
   * Timed from the first publish to the last delivery. Latency counts from when an event was due to be
   * sent, so a system that holds the publisher back pays for that too.
   * @throws Error if a delivery is wrong or missing.
   */
  async run({ events, rate, latency }: RunOptions): Promise<Outcome> {
    const { checker, scheduled } = this;
    const first = this.published;
    const before = checker.delivered;
    this.microseconds = latency ? build({ numberOfSignificantValueDigits: 3 }) : undefined;
    const start = performance.now();
    for (let sent = 0; sent < events; ) {
      await this.deliveriesOf(Math.max(0, this.published - this.window));
      const now = performance.now();
      const due =
        rate === undefined ? events : Math.min(events, Math.floor(((now - start) * rate) / 1000) + 1);
      const from = this.published % scheduled.length;
      const count = Math.min(due - sent, CHUNK, scheduled.length - from);
      for (let i = 0; i < count; i++)
        scheduled[from + i] = rate === undefined ? now : start + (1000 * (sent + i)) / rate;
      if (count > 0) this.publish(from, from + count);
      this.published += count;
      sent += count;
      await (rate !== undefined && sent === due ? sleep(1) : turn());
    }
    await Promise.all([this.target.flush(), this.deliveriesOf(first + events)]);
    const seconds = (performance.now() - start) / 1000;
    const deliveries = checker.delivered - before;
    return {
      events,
      deliveries,
      seconds,
      eventsPerSecond: events / seconds,
      deliveriesPerSecond: deliveries / seconds,
      latencyMs: this.microseconds?.totalCount ? percentiles(this.microseconds) : undefined,
    };
  }

  private async deliveriesOf(events: number): Promise<void> {
    const { checker } = this;
    const until = checker.due(events);
    const isOver = (): boolean => checker.wrong > 0 || checker.delivered >= until;
    this.awaited = until;
    while (!isOver()) {
      const had = checker.delivered;
      await new Promise<void>((done) =>
        this.arrived.whenOrAt(systemClock, systemClock.now() + STALL_MS, isOver, done),
      );
      if (checker.wrong === 0 && checker.delivered === had)
        throw new Error(`${until - had} deliveries are missing, and none has come for ${STALL_MS / 1000} s`);
    }
    if (checker.wrong > 0)
      throw new Error(
        `${checker.wrong} deliveries were unwanted, repeated, out of order or after a lost one`,
      );
  }
}

function percentiles(microseconds: Histogram): Outcome['latencyMs'] {
  const at = (percentile: number): number => microseconds.getValueAtPercentile(percentile) / 1000;
  return { p50: at(50), p99: at(99), p999: at(99.9), max: at(100) };
}
