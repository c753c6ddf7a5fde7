import { once } from 'node:events';
import { WebSocket } from 'ws';
import { systemClock } from '../../src/core/clock.js';
import { Signal } from '../../src/core/signal.js';
import type { FleetEvent } from '../workloads.js';
import { MapOracle, type ViewChange } from './oracle.js';
import type { Lap, Viewport } from './workload.js';

/** Batches, over all publishers. One counts until it and its pans have been answered. */
const IN_FLIGHT = 16;
const STALL_MS = 30_000;

export interface MapClientOptions {
  urls: readonly string[];
  stream: string;
  /** Keyed events into tracking views, or else plain events into subscriptions. */
  keyed: boolean;
  viewports: readonly Viewport[];
  connections: number;
}

interface Answer {
  op: string;
  id: number | string;
  events: FleetEvent[];
  subs: number[][];
  changes?: ViewChange[];
}

/** The map's plain WebSocket clients: a publisher on every broker, and the viewers spread over them. */
export class MapClients {
  readonly oracle: MapOracle;
  private readonly publishers: WebSocket[];
  private readonly viewers: WebSocket[];
  /** For each id, who waits for its next `ok`, in order. */
  private readonly unanswered = new Map<number | string, (() => void)[]>();
  private readonly progress = new Signal(systemClock);
  private batchesSent = 0;
  private failure: Error | undefined;

  private constructor(private readonly options: MapClientOptions) {
    const { urls, connections, viewports, keyed } = options;
    this.oracle = new MapOracle(viewports.length, keyed);
    this.publishers = urls.map((url) => this.dial(url));
    this.viewers = Array.from({ length: connections }, (_, i) => this.dial(urls[i % urls.length]));
  }

  /** Resolves once every viewport is active. */
  static async open(options: MapClientOptions): Promise<MapClients> {
    const clients = new MapClients(options);
    await Promise.all([...clients.publishers, ...clients.viewers].map((ws) => once(ws, 'open')));
    for (const [i, viewport] of options.viewports.entries()) clients.look(i, viewport);
    await clients.until('the viewports are active', () => clients.unanswered.size === 0);
    return clients;
  }

  /**
   * Encodes a lap and works out what it must deliver. The function that it returns plays the lap, and rejects
   * at an error, a gap, or a delivery that is wrong or missing.
   */
  prepare(lap: Lap): () => Promise<void> {
    const { stream, keyed } = this.options;
    const first = this.batchesSent;
    const publisherOf = (batch: number): number => (first + batch) % this.publishers.length;
    const frames = lap.batches.map(({ events }, i) =>
      Buffer.from(
        JSON.stringify({ op: 'pub', id: `pub ${i}`, stream, key: keyed ? 'id' : undefined, events }),
      ),
    );
    this.batchesSent += frames.length;
    this.oracle.begin(lap, publisherOf);
    return async () => {
      let inFlight = 0;
      for (const [i, { pans }] of lap.batches.entries()) {
        await this.until('a batch is answered', () => inFlight < IN_FLIGHT);
        inFlight++;
        const published = this.ask(this.publishers[publisherOf(i)], `pub ${i}`, frames[i]);
        Promise.all([published, ...pans.map(([viewport, to]) => this.look(viewport, to))]).then(
          () => inFlight--,
        );
      }
      await this.until('every batch is answered', () => inFlight === 0);
      await this.until('every viewport shows its vehicles', () => this.oracle.unsettled === 0);
    };
  }

  close(): void {
    for (const ws of [...this.publishers, ...this.viewers]) ws.terminate();
  }

  private dial(url: string): WebSocket {
    const fail = (error: Error): void => {
      this.failure ??= error;
      this.progress.notify();
    };
    const ws = new WebSocket(url).on('error', fail);
    ws.on('close', (status) => fail(new Error(`A connection was closed with ${status}.`)));
    return ws.on('message', (frame) => {
      try {
        for (const message of [JSON.parse(String(frame))].flat()) this.receive(message);
        this.progress.notify();
      } catch (error) {
        fail(error as Error);
      }
    });
  }

  private receive(message: Answer): void {
    const { op, id, events, subs, changes } = message;
    if (op === 'error' || op === 'gap') throw new Error(`A broker sent ${JSON.stringify(message)}`);
    if (op === 'events') {
      for (const [i, event] of events.entries())
        for (const viewport of subs[i]) this.oracle.record(viewport, event, changes?.[i]);
    } else if (op === 'ok') {
      const waiting = this.unanswered.get(id);
      waiting?.shift()?.();
      if (waiting?.length === 0) this.unanswered.delete(id);
    }
  }

  private look(id: number, filter: Viewport): Promise<void> {
    const { stream, keyed } = this.options;
    const message = { op: 'sub', id, stream, filter, track: keyed || undefined };
    return this.ask(this.viewers[id % this.viewers.length], id, JSON.stringify(message));
  }

  private ask(ws: WebSocket, id: number | string, frame: string | Buffer): Promise<void> {
    ws.send(frame, { binary: false });
    return new Promise((answered) => this.unanswered.set(id, [...(this.unanswered.get(id) ?? []), answered]));
  }

  private async until(what: string, condition: () => boolean): Promise<void> {
    const isOver = (): boolean => this.failure !== undefined || condition();
    await new Promise<void>((done) =>
      this.progress.whenOrAt(systemClock, systemClock.now() + STALL_MS, isOver, done),
    );
    if (this.failure) throw this.failure;
    if (!condition()) throw new Error(`Waited for ${STALL_MS / 1000} s in vain until ${what}.`);
  }
}
