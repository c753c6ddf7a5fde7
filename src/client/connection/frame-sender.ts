import type { Clock } from '../../core/clock.js';
import { RangecastError } from '../../protocol/errors.js';
import { DEFAULT_LIMITS } from '../../protocol/limits.js';
import type { WelcomeMessage } from '../../protocol/messages.js';
import { CLIENT_LIMITS } from '../limits.js';
import { type Codec, exceeds } from './codec.js';
import type { Socket, SocketFrame } from './socket.js';

/** Room for the fields that are added to a request when it is sent. */
const ENVELOPE_BYTES = 256;

/** The sending side of whichever connection is up. Requests made in one tick share a frame. */
export class FrameSender {
  /** Rises with each connection. */
  epoch = 0;
  /** The limits that the latest broker announced. */
  limits: WelcomeMessage['limits'] = DEFAULT_LIMITS;
  private socket: Socket | undefined;
  private lastId = 0;
  private texts: string[] = [];
  private size = 0;

  constructor(
    readonly codec: Codec,
    readonly clock: Clock,
  ) {}

  /** While false, requests wait with their owners, who send them when the next connection is up. */
  get up(): boolean {
    return this.socket !== undefined;
  }

  /** The most characters or bytes in a batch. Three bytes for each still fit a frame. */
  get batchSize(): number {
    return Math.min(CLIENT_LIMITS.batchBytes, Math.floor(this.limits.frameBytes / 4));
  }

  /** Ids are never used twice, so a late answer cannot be taken for another's. */
  nextId(): number {
    return ++this.lastId;
  }

  attach(socket: Socket, limits: WelcomeMessage['limits']): void {
    this.socket = socket;
    this.limits = limits;
    this.epoch++;
  }

  detach(): void {
    this.socket = undefined;
    this.texts = [];
    this.size = 0;
  }

  /** Whether a request, given as JSON text, is small enough for a frame. */
  fits(json: string): boolean {
    const room = this.limits.frameBytes - ENVELOPE_BYTES;
    return json.length * 3 <= room || !exceeds(this.codec.frame(json), room);
  }

  /** Refuses a request too large for a frame. The broker would close every connection that resent it. */
  checkSize(json: string): void {
    if (!this.fits(json)) {
      throw new RangecastError('too_large', `The request is beyond ${this.limits.frameBytes} bytes.`);
    }
  }

  /** As `checkSize`, for the JSON of a `sub`'s filter and any members after it, which alone are not a value. */
  checkFilterSize(filter: string): void {
    this.checkSize(`{"filter":${filter}}`);
  }

  /** Sends a message, given as JSON text. */
  send(json: string): void {
    if (!this.socket) return;
    if (this.size + json.length > this.batchSize) this.flush();
    if (this.texts.length === 0) this.clock.soon(() => this.flush());
    this.texts.push(json);
    this.size += json.length + 1;
  }

  /** Sends a whole frame, after the messages that came before it. */
  sendFrame(frame: SocketFrame): void {
    this.flush();
    this.socket?.send(frame);
  }

  private flush(): void {
    const { texts } = this;
    if (texts.length === 0) return;
    this.texts = [];
    this.size = 0;
    this.socket?.send(this.codec.frame(texts.length === 1 ? texts[0] : `[${texts.join(',')}]`));
  }
}
