import type { ClockExchange } from './clock-exchange.js';
import { FLUSH_BYTES } from './codec.js';
import type { Peer } from './peer.js';
import type { Wire } from './wire.js';

/** Why a link, or an attempt at one, ended. */
export type LinkEnding =
  /** The address refused the connection, or another process or mesh answers there. */
  | 'gone'
  /** The other end said that it was leaving the mesh. */
  | 'left'
  /** Anything else: silence, a reset, a fault, idleness. The other end may well be alive. */
  | 'closed';

/** One wire, from before its handshake until it closes. */
export interface PeerConnection {
  wire: Wire;
  /** The other end opened it. */
  incoming?: boolean;
  readonly clocks: ClockExchange;
  /** When it was opened; once it carries a link, when the other end last gave a sign of life. */
  heardAt: number;
  /** The link that it carries or is meant for. Unknown until the hello, unless we dialled a peer. */
  link?: Link;
  /** The other end, by its own hello. */
  peer?: Peer;
  /** We have offered it to the other end, and wait for the decision. */
  offered?: boolean;
  /** Set while a dial of a bare address is unanswered. */
  report?: (outcome: ProbeOutcome) => void;
}

export type ProbeOutcome = { peer: Peer } | { ending: LinkEnding; cause: string };

/**
 * The messages for one peer and the connection that carries them. A link comes up at most once, and
 * nothing is sent before that, so connections that lose a race lose no message.
 */
export class Link {
  /** Set while the link is up. */
  connection: PeerConnection | undefined;
  /** Connections with this peer that are still shaking hands. */
  readonly attempts = new Set<PeerConnection>();
  /** The link has carried a message, or been needed by an end, since the repair loop last looked. */
  used = true;
  usedAt = 0;
  suspect = false;
  private queue: Uint8Array[] = [];
  private queuedBytes = 0;

  constructor(public peer: Peer) {}

  get buffered(): number {
    return this.queuedBytes + (this.connection?.wire.buffered ?? 0);
  }

  get hasQueued(): boolean {
    return this.queue.length > 0;
  }

  /** Queues an encoded message. A frame never passes `FLUSH_BYTES` unless it is a single message. */
  push(message: Uint8Array): void {
    if (this.queuedBytes + message.length > FLUSH_BYTES) this.flush();
    this.queue.push(message);
    this.queuedBytes += message.length;
    this.used = true;
    if (this.queuedBytes >= FLUSH_BYTES) this.flush();
  }

  flush(): void {
    const { queue, connection } = this;
    if (!connection || queue.length === 0) return;
    const bytes = this.queuedBytes;
    this.queue = [];
    this.queuedBytes = 0;
    if (queue.length === 1) connection.wire.send(queue[0]);
    else if (bytes <= FLUSH_BYTES) connection.wire.send(Buffer.concat(queue, bytes));
    else {
      // More than a frame's worth piled up during the handshake.
      for (const message of queue) this.push(message);
      this.flush();
    }
  }
}
