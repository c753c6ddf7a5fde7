import { once } from 'node:events';
import { WebSocket } from 'ws';

// biome-ignore lint/suspicious/noExplicitAny: any message of the protocol
export type Answer = any;

/** A plain client that counts the events that it is sent, and waits for answers by id. */
export class PlainSocket {
  events = 0;
  gaps = 0;
  /** The code of an error that answered no request, as when it is closed as slow. */
  closedWith: string | undefined;
  private readonly waiting = new Map<number, (answer: Answer) => void>();
  private nextId = 1;

  private constructor(readonly ws: WebSocket) {
    ws.on('error', () => {});
    ws.on('close', () => {
      for (const resolve of this.waiting.values())
        resolve({ op: 'error', code: this.closedWith ?? 'closed' });
    });
    ws.on('message', (frame) => {
      for (const message of [JSON.parse(String(frame))].flat()) {
        if (message.op === 'events') this.events += message.events.length;
        else if (message.op === 'gap') this.gaps++;
        else if (message.id === undefined) this.closedWith ??= message.code;
        else {
          this.waiting.get(message.id)?.(message);
          this.waiting.delete(message.id);
        }
      }
    });
  }

  static async open(url: string): Promise<PlainSocket> {
    const ws = new WebSocket(url, { maxPayload: 0 });
    await once(ws, 'open');
    return new PlainSocket(ws);
  }

  /** Resolves with the answer, which may be an error. */
  ask(message: object): Promise<Answer> {
    const id = this.nextId++;
    this.ws.send(JSON.stringify({ stream: 's', ...message, id }));
    return new Promise((resolve) => this.waiting.set(id, resolve));
  }

  /** As `ask`, but an error fails the benchmark. */
  async must(message: object): Promise<Answer> {
    const answer = await this.ask(message);
    if (answer.op === 'error') throw new Error(`${answer.code}: ${answer.message}`);
    return answer;
  }
}
