import type { Socket } from 'node:net';
import { WebSocket } from 'ws';
import type { ClientHandler, ClientSocket } from '../broker/wire/socket.js';
import type { Logger } from '../core/logger.js';
import { encodeCbor } from '../protocol/cbor.js';
import type { ErrorCode } from '../protocol/errors.js';
import { CBOR_SUBPROTOCOL, type ErrorMessage, type Format } from '../protocol/messages.js';
import { ROWS_FRAME } from '../protocol/rows.js';
import { remoteOf } from './address.js';
import type { Refusals } from './refusals.js';
import type { Uploader, Uploads } from './uploads.js';

const TEXT = { binary: false };
const BINARY = { binary: true };
const UNANSWERED_PINGS = 2;
/** What zlib holds for a connection, in both directions. */
const COMPRESSION_BYTES = 160 * 1024;
/** Less of a frame than this is not counted. */
const SMALL_UPLOAD_BYTES = 128 * 1024;
const STATUS = { notUtf8: 1007, tooLarge: 1009, internal: 1011 };

export interface ClientContext {
  frameBytes: number;
  uploads: Uploads;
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
export class ClientWebSocket implements ClientSocket, Uploader {
  readonly format: Format;
  readonly extraBytes: number;
  /** Tasks of `whenRead`, by the number in their ping. */
  private receipts: Map<number, () => void> | undefined;
  private lastReceipt = 0;
  /** With compression: called for each frame that has left `ws`, whose own queue the socket's `drain` does not show. */
  private written: (() => void) | undefined;
  private bytesRead = 0;
  private bytesTaken = 0;
  private hadBacklog = false;
  private pings = 0;
  /** Frames that are still unread are then dropped. After the client's own close, they are handled. */
  private closedByBroker = false;
  /** `bytesRead` when the last frame ended, and whether the next is counted among the uploads. */
  private readAtFrame = 0;
  private uploading = false;
  /** Reading stops while the broker or the uploads want it to. */
  private paused = false;
  private held = false;

  constructor(
    private readonly ws: ExplainingWebSocket,
    private readonly socket: Socket,
    private readonly context: ClientContext,
  ) {
    this.format = ws.protocol === CBOR_SUBPROTOCOL ? 'cbor' : 'json';
    this.extraBytes = ws.extensions === '' ? 0 : COMPRESSION_BYTES;
    ws.explain = (status) => this.refuseFrame(status);
    // `close` follows every error.
    ws.on('error', ignore);
  }

  attach(handler: ClientHandler): void {
    this.ws.on('message', (frame: Buffer, binary) => {
      this.endUpload();
      if (this.closedByBroker) return;
      try {
        handler.frame(frame, binary);
      } catch (error) {
        this.context.log.error({ err: error }, 'closed a client whose frame caused an error');
        this.refuse(STATUS.internal, 'internal', 'The broker failed on this frame. Its log has the cause.');
      }
    });
    this.socket.on('drain', () => handler.drained());
    if (this.extraBytes > 0) this.written = () => handler.drained();
    this.ws.on('pong', (data) => this.takeReceipt(Number(data.toString('latin1'))));
    // This listener runs after that of `ws`, so the frames that a chunk completes do not count.
    this.socket.on('data', () => {
      const partial = this.socket.bytesRead - this.readAtFrame;
      if (partial < SMALL_UPLOAD_BYTES || this.closedByBroker) return;
      this.uploading = true;
      this.context.uploads.update(this, partial);
    });
    // Control frames would otherwise add up to an upload, on a connection that sends nothing else.
    const control = (): void => void (this.uploading || this.endUpload());
    this.ws.on('ping', control).on('pong', control);
    this.ws.on('close', () => {
      this.endUpload();
      handler.closed();
    });
  }

  get address(): string | undefined {
    return remoteOf(this.socket);
  }

  get buffered(): number {
    return this.ws.bufferedAmount;
  }

  send(frame: Uint8Array): void {
    if (this.ws.readyState === WebSocket.OPEN)
      this.ws.send(frame, this.format === 'cbor' || frame[0] === ROWS_FRAME ? BINARY : TEXT, this.written);
  }

  /** Every WebSocket library answers a ping when it has read up to it. */
  whenRead(task: () => void): void {
    if (this.ws.readyState !== WebSocket.OPEN) return;
    this.receipts ??= new Map();
    this.receipts.set(++this.lastReceipt, task);
    this.ws.ping(String(this.lastReceipt));
  }

  /** If the client does not answer, `ws` destroys the socket after the `linger` timer. */
  close(status: number, reason: string): void {
    this.closedByBroker = true;
    this.ws.close(status, reason);
    this.ws.resume();
  }

  abort(): void {
    this.ws.terminate();
  }

  pause(): void {
    this.paused = true;
    this.throttle();
  }

  resume(): void {
    this.paused = false;
    this.throttle();
  }

  hold(held: boolean): void {
    this.held = held;
    this.throttle();
  }

  refuse(status: number, code: ErrorCode, message: string): void {
    const error: ErrorMessage = { op: 'error', code, message };
    this.send(this.format === 'cbor' ? encodeCbor(error) : Buffer.from(JSON.stringify(error)));
    this.close(status, code);
  }

  /** Called once per `ping` period. It reads the socket's own counts, so frames pay nothing for it. */
  checkLiveness(): void {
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

  /** A client may answer only the last of several pings. */
  private takeReceipt(last: number): void {
    for (const [number, task] of this.receipts ?? []) {
      if (!(number <= last)) return;
      this.receipts?.delete(number);
      task();
    }
  }

  private throttle(): void {
    if (!this.paused && !this.held) this.ws.resume();
    else if (this.ws.readyState === WebSocket.OPEN) this.ws.pause();
  }

  private endUpload(): void {
    this.readAtFrame = this.socket.bytesRead;
    if (this.uploading) this.context.uploads.update(this, 0);
    this.uploading = false;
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
