import type { Duplex } from 'node:stream';
import { WebSocket } from 'ws';
import type { Logger } from '../core/logger.js';
import type { Wire, WireHandler } from '../overlay/wire.js';
import { CLOSE_STATUS } from '../protocol/errors.js';
import type { Proof, Prover } from './mesh-proof.js';
import type { Refusals } from './refusals.js';

/** What the other end may send before it has proved the mesh secret. */
const UNPROVEN_BYTES = 1024;

const WRONG_SECRET = 'the two brokers do not have the same mesh secret';

export interface LinkContext {
  /** Empty in a mesh without one, which then links only to others without one. */
  secret: string;
  handshakeMs: number;
  refusals: Refusals;
  log: Logger;
}

/** A WebSocket between brokers. It carries the broker's frames only once both ends have proved the secret. */
export class LinkSocket implements Wire {
  /** Absent until an accepted link is proven, and again once it has heard the last of the link. */
  private handler: WireHandler | undefined;
  private proof: Proof | undefined;
  private proven = false;
  private closing = false;
  private waiting: Uint8Array[] = [];
  private waitingBytes = 0;
  private unprovenBytes = 0;
  private readonly deadline: NodeJS.Timeout;

  constructor(
    private readonly ws: WebSocket,
    private readonly remote: string | undefined,
    private readonly context: LinkContext,
    private readonly onProven?: () => void,
  ) {
    this.deadline = setTimeout(() => this.fail('the handshake timed out'), context.handshakeMs);
    ws.on('message', (frame: Buffer) => this.receive(frame));
    ws.on('error', (error) => this.fail(error.message || String(codeOf(error)), isConnectionRefused(error)));
    ws.on('close', (status) => {
      if (status !== CLOSE_STATUS.unauthorized || this.proven) this.end('the connection closed', false);
      else this.endForWrongSecret();
    });
  }

  attach(handler: WireHandler): void {
    if (!this.closing) this.handler = handler;
  }

  /** Call once the WebSocket is open. */
  begin(socket: Duplex, prover: Prover): void {
    // This listener runs after that of `ws`, so frames that follow a proof in its chunk do not count.
    socket.on('data', (chunk: Buffer) => {
      if (this.proven) {
        this.handler?.activity();
        return;
      }
      this.unprovenBytes += chunk.length;
      if (this.unprovenBytes > UNPROVEN_BYTES) this.fail('too much came before the proof of the mesh secret');
    });
    socket.on('drain', () => this.handler?.drained?.());
    this.proof = prover(this.context.secret, (frame) => this.ws.send(frame));
    this.proof.next();
  }

  get buffered(): number {
    return this.waitingBytes + this.ws.bufferedAmount;
  }

  send(frame: Uint8Array): void {
    if (this.closing) return;
    if (!this.proven) {
      this.waiting.push(frame);
      this.waitingBytes += frame.length;
    } else if (this.ws.readyState === WebSocket.OPEN) this.ws.send(frame);
  }

  close(): void {
    this.handler = undefined;
    this.closing = true;
    if (this.proven) this.ws.close(1000);
    else if (this.waiting.length === 0) this.ws.terminate();
  }

  private receive(frame: Buffer): void {
    try {
      if (this.proven) this.handler?.frame(frame);
      else this.advanceProof(frame);
    } catch (error) {
      this.context.log.error(
        { err: error, remote: this.remote },
        'dropped a link whose frame caused an error',
      );
      this.fail('a frame could not be handled');
    }
  }

  private advanceProof(frame: Buffer): void {
    const step = this.proof?.next(frame);
    if (!step?.done) return;
    this.proof = undefined;
    if (!step.value) {
      this.ws.close(CLOSE_STATUS.unauthorized, 'unauthorized');
      this.endForWrongSecret();
      return;
    }
    clearTimeout(this.deadline);
    this.proven = true;
    for (const waiting of this.waiting.splice(0)) this.ws.send(waiting);
    this.waitingBytes = 0;
    if (this.closing) this.ws.close(1000);
    else this.onProven?.();
  }

  private endForWrongSecret(): void {
    if (!this.closing) this.context.refusals.record('mesh_secret', { remote: this.remote });
    this.end(WRONG_SECRET, false);
  }

  private fail(cause: string, refused = false): void {
    this.ws.terminate();
    this.end(cause, refused);
  }

  private end(cause: string, refused: boolean): void {
    const { handler } = this;
    clearTimeout(this.deadline);
    this.handler = undefined;
    this.proof = undefined;
    this.closing = true;
    this.waiting = [];
    this.waitingBytes = 0;
    handler?.closed(refused, cause);
  }
}

function codeOf(error: Error): string | undefined {
  return (error as NodeJS.ErrnoException).code;
}

/** A name with several addresses fails with one error for each. */
function isConnectionRefused(error: Error): boolean {
  return error instanceof AggregateError
    ? error.errors.every(isConnectionRefused)
    : codeOf(error) === 'ECONNREFUSED';
}
