import type { ServerResponse } from 'node:http';
import type { ClientSocket } from '../broker/wire/socket.js';
import { whenOver } from './reply.js';
import type { Settings } from './settings.js';

/** Text is written in pieces of about this length. */
const PIECE_LENGTH = 32 * 1024;

/**
 * A response that stays open, as the broker uses a socket. Ids make the text of a frame many times its size, so a
 * frame is turned into text only as fast as the client reads.
 */
export class EventStreamSocket implements ClientSocket {
  private readonly waiting: { bytes: number; texts: Iterator<string> }[] = [];
  private waitingBytes = 0;
  /** Tasks of `whenRead`. */
  private readonly receipts: (() => void)[] = [];
  private closing = false;

  /** @param toText It must have written the response's head before it yields, and may end the response. */
  constructor(
    private readonly response: ServerResponse,
    private readonly toText: (frame: Buffer) => Iterator<string>,
    private readonly settings: Pick<Settings, 'timers' | 'log'>,
  ) {
    response.on('drain', () => this.flush());
  }

  get buffered(): number {
    return this.waitingBytes + this.response.writableLength;
  }

  send(frame: Buffer): void {
    if (this.closing) return;
    this.waiting.push({ bytes: frame.length, texts: this.toText(frame) });
    this.waitingBytes += frame.length;
    this.flush();
  }

  /** HTTP has no receipts, so it is enough that the network has taken all. */
  whenRead(task: () => void): void {
    this.receipts.push(task);
    this.flush();
  }

  /** Ends the response after what has been sent. It may be called from `toText`. */
  close(): void {
    if (this.closing) return;
    this.closing = true;
    const force = setTimeout(() => this.abort(), this.settings.timers.linger);
    whenOver(this.response, () => clearTimeout(force));
    queueMicrotask(() => this.flush());
  }

  abort(): void {
    this.response.destroy();
  }

  pause(): void {}

  resume(): void {}

  private flush(): void {
    try {
      this.write();
    } catch (error) {
      this.settings.log.error({ err: error }, 'closed an event stream after a fault');
      this.abort();
    }
  }

  private write(): void {
    const { response, waiting } = this;
    const open = (): boolean => !response.writableEnded && !response.destroyed;
    while (waiting.length > 0 && open() && !response.writableNeedDrain) {
      const piece = this.nextPiece();
      if (piece !== '' && open()) response.write(Buffer.from(piece));
    }
    if (waiting.length > 0 || !open()) return;
    if (this.closing && response.headersSent) response.end();
    else if (this.closing) this.abort();
    else if (!response.writableNeedDrain) for (const task of this.receipts.splice(0)) task();
  }

  private nextPiece(): string {
    const [{ bytes, texts }] = this.waiting;
    let piece = '';
    while (piece.length < PIECE_LENGTH) {
      const { done, value } = texts.next();
      if (done) {
        this.waiting.shift();
        this.waitingBytes -= bytes;
        break;
      }
      piece += value;
    }
    return piece;
  }
}
