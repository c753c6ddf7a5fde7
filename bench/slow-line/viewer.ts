import { once } from 'node:events';
import { WebSocket } from 'ws';

const VIEW_ID = 0;

/** A plain WebSocket client with one view. It knows nothing of conflation: `ws` answers pings by itself. */
export class Viewer {
  changes = 0;
  /** When each value that it holds was published. */
  private readonly published = new Map<string, number>();
  /** When each request that has no answer yet was sent. */
  private readonly asked = new Map<number, number>();
  private readonly answered: number[] = [];
  private lastId = VIEW_ID;

  private constructor(private readonly ws: WebSocket) {
    ws.on('message', (frame) => {
      for (const { op, id, message, events, keys } of [JSON.parse(String(frame))].flat()) {
        if (op === 'error' || op === 'gap') throw new Error(`The viewer was sent ${op}: ${message}`);
        if (op === 'events') {
          for (const [i, key] of keys.entries()) this.published.set(key, events[i].t);
          this.changes += keys.length;
        } else if (op === 'result') {
          this.answered.push(performance.now() - (this.asked.get(id) as number));
          this.asked.delete(id);
        }
      }
    });
  }

  /** `options` go into its `sub`. */
  static async open(url: string, stream: string, options: object): Promise<Viewer> {
    const ws = new WebSocket(url);
    await once(ws, 'open');
    const filter = { $within: { bbox: [12, 51, 15, 54] } };
    ws.send(JSON.stringify({ op: 'sub', id: VIEW_ID, stream, track: true, filter, ...options }));
    return new Viewer(ws);
  }

  get connected(): boolean {
    return this.ws.readyState === WebSocket.OPEN;
  }

  /** Of each value that it holds, in seconds. */
  ages(): number[] {
    const now = Date.now();
    return Array.from(this.published.values(), (time) => (now - time) / 1000);
  }

  /** Sends a request that costs the broker next to nothing. */
  ask(): void {
    this.asked.set(++this.lastId, performance.now());
    this.ws.send(JSON.stringify({ op: 'query', id: this.lastId, stream: 'empty', count: true }));
  }

  /** In milliseconds. A request with no answer yet counts with its wait so far. */
  roundTrips(): number[] {
    return [...this.answered, ...Array.from(this.asked.values(), (sent) => performance.now() - sent)];
  }

  close(): void {
    this.ws.terminate();
  }
}
