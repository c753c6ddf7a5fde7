import type { Socket } from 'node:net';
import { WebSocket } from 'ws';
import type { ClientHandler, ClientSocket } from '../broker/wire/socket.js';
import type { Logger } from '../core/logger.js';
import { encodeCbor } from '../protocol/cbor.js';
import type { ErrorCode } from '../protocol/errors.js';
import { CBOR_SUBPROTOCOL, type ErrorMessage, type Format } from '../protocol/messages.js';
import type { Refusals } from './refusals.js';

const TEXT = { binary: false };
const BINARY = { binary: true };
const UNANSWERED_PINGS = 2;
const STATUS = { notUtf8: 1007, tooLarge: 1009, internal: 1011 };

export interface ClientContext {
  frameBytes: number;
  refusals: Refusals;
  log: Logger;
}

/** `ws` closes by itself on a frame that it cannot take, before it tells anyone. This lets us speak first. */
export class ExplainingWebSocket extends WebSocket {
  explain: ((status: number) => void) | undefined;

  override close(status?: number, reason?: string | Buffer): void {
    if (status !== undefined && reason === undefined && this.readyState === WebSocket.OPEN) {
      this.explain?.(status);
    }
    super.close(status, reason);
  }
}

/** A client's WebSocket, as the broker uses it. */
export class ClientWebSocket implements ClientSocket {
  readonly format: Format;
  private bytesRead = 0;
  private bytesTaken = 0;
  private hadBacklog = false;
  private pings = 0;
  /** We have closed it. After the client's own close, frames that were still unread do count. */
  private dismissed = false;

  constructor(
    private readonly ws: ExplainingWebSocket,
    private readonly socket: Socket,
    private readonly context: ClientContext,
  ) {
    this.format = ws.protocol === CBOR_SUBPROTOCOL ? 'cbor' : 'json';
    ws.explain = (status) => this.refuseFrame(status);
    // `close` follows every error.
    ws.on('error', ignore);
  }

  attach(handler: ClientHandler): void {
    this.ws.on('message', (frame: Buffer, binary) => {
      if (this.dismissed) return;
      try {
        handler.frame(frame, binary);
      } catch (error) {
        this.context.log.error({ err: error }, 'closed a client whose frame caused an error');
        this.refuse(STATUS.internal, 'internal', 'The broker failed on this frame. Its log has the cause.');
      }
    });
    this.socket.on('drain', () => handler.drained());
    this.ws.on('close', () => handler.closed());
  }

  get buffered(): number {
    return this.ws.bufferedAmount;
  }

  send(frame: Uint8Array): void {
    if (this.ws.readyState === WebSocket.OPEN) this.ws.send(frame, this.format === 'cbor' ? BINARY : TEXT);
  }

  /** If the client does not answer, `ws` destroys the socket after the `linger` timer. */
  close(status: number, reason: string): void {
    this.dismissed = true;
    this.ws.close(status, reason);
    this.ws.resume();
  }

  pause(): void {
    if (this.ws.readyState === WebSocket.OPEN) this.ws.pause();
  }

  resume(): void {
    this.ws.resume();
  }

  refuse(status: number, code: ErrorCode, message: string): void {
    const error: ErrorMessage = { op: 'error', code, message };
    this.send(this.format === 'cbor' ? encodeCbor(error) : Buffer.from(JSON.stringify(error)));
    this.close(status, code);
  }

  /** Called once per `ping` period. It reads the socket's own counts, so frames pay nothing for it. */
  checkPulse(): void {
    const { bytesRead, bytesWritten, writableLength, remoteAddress } = this.socket;
    const bytesTaken = bytesWritten - writableLength;
    // A ping waits behind a backlog, so working through one shows life. A paused client cannot be heard.
    const alive =
      bytesRead > this.bytesRead || (this.hadBacklog && bytesTaken > this.bytesTaken) || this.ws.isPaused;
    this.bytesRead = bytesRead;
    this.bytesTaken = bytesTaken;
    this.hadBacklog = writableLength > 0;
    if (alive || this.ws.readyState !== WebSocket.OPEN) this.pings = 0;
    else if (this.pings++ < UNANSWERED_PINGS) this.ws.ping();
    else {
      this.context.refusals.record('unresponsive', { remote: remoteAddress });
      this.ws.terminate();
    }
  }

  private refuseFrame(status: number): void {
    this.context.refusals.record('frame', { remote: this.socket.remoteAddress, status });
    if (status === STATUS.tooLarge) {
      const message = `The frame has more than ${this.context.frameBytes} bytes (the limit frameBytes).`;
      this.refuse(status, 'too_large', message);
    } else {
      const fault = status === STATUS.notUtf8 ? 'is not UTF-8' : 'breaks the WebSocket protocol';
      this.refuse(status, 'bad_frame', `The frame ${fault}.`);
    }
  }
}

function ignore(): void {}
