import { systemClock } from '../../src/core/clock.js';
import { Signal } from '../../src/core/signal.js';
import type { FenceChange } from '../../src/protocol/messages.js';
import type { Lap } from '../live-map/workload.js';
import { PlainSocket } from '../overload/plain-socket.js';
import type { VisitOracle } from './oracle.js';
import type { Fence } from './workload.js';

const VEHICLES = 'vehicles';
const VISITS = 'visits';
/** Unanswered batches over all publishers, and unanswered `fence` requests on the one connection that sends them. */
const OPEN_BATCHES = 16;
const OPEN_FENCES = 1024;
const STALL_MS = 60_000;

/** Plain WebSocket clients: a publisher on every broker, and a subscriber to the visits on the last. */
export class FenceClients {
  private readonly progress = new Signal(systemClock);
  private failure: Error | undefined;

  private constructor(
    private readonly publishers: readonly PlainSocket[],
    private readonly subscriber: PlainSocket,
    private readonly oracle: VisitOracle,
  ) {
    subscriber.ws.on('close', (status) => this.fail(new Error(`The subscriber was closed with ${status}.`)));
    subscriber.ws.on('message', (frame) => {
      try {
        for (const message of [JSON.parse(String(frame))].flat()) {
          if (message.op === 'gap') throw new Error(`A broker sent ${JSON.stringify(message)}`);
          if (message.op === 'events') for (const visit of message.events) oracle.record(visit);
        }
        this.progress.notify();
      } catch (error) {
        this.fail(error as Error);
      }
    });
  }

  static async open(urls: readonly string[], oracle: VisitOracle): Promise<FenceClients> {
    const publishers = await Promise.all(urls.map((url) => PlainSocket.open(url)));
    const subscriber = await PlainSocket.open(urls[urls.length - 1]);
    await subscriber.must({ op: 'sub', stream: VISITS });
    return new FenceClients(publishers, subscriber, oracle);
  }

  /** Resolves once every fence has its `ok`. */
  store(fences: readonly Fence[], detect: readonly FenceChange[]): Promise<void> {
    return this.askAll(fences, OPEN_FENCES, ({ name, filter }) =>
      this.publishers[0].must({ op: 'fence', stream: VEHICLES, name, filter, to: VISITS, detect }),
    );
  }

  /** Resolves once every batch has its `ok`. */
  publish({ batches }: Lap): Promise<void> {
    return this.askAll(batches, OPEN_BATCHES, ({ events }, i) =>
      this.publishers[i % this.publishers.length].must({ op: 'pub', stream: VEHICLES, key: 'id', events }),
    );
  }

  /** Resolves once the visits that the oracle expects have arrived, and rejects if they are others. */
  async settle(): Promise<void> {
    while (!this.oracle.isSettled) {
      const { visits } = this.oracle;
      await this.until('another visit arrives', () => this.oracle.visits > visits);
    }
    if (this.failure) throw this.failure;
    this.oracle.verify();
  }

  close(): void {
    for (const { ws } of [...this.publishers, this.subscriber]) ws.terminate();
  }

  private async askAll<T>(
    items: readonly T[],
    atOnce: number,
    ask: (item: T, index: number) => Promise<unknown>,
  ): Promise<void> {
    let open = 0;
    const answered = (): void => {
      open--;
      this.progress.notify();
    };
    for (const [i, item] of items.entries()) {
      if (open === atOnce) await this.until('a request is answered', () => open < atOnce);
      open++;
      ask(item, i).then(answered, (error: Error) => this.fail(error));
    }
    await this.until('every request is answered', () => open === 0);
  }

  private fail(error: Error): void {
    this.failure ??= error;
    this.progress.notify();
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
