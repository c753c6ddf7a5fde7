import type { Clock } from '../core/clock.js';
import { encodeMessage, isMessage, malformed, type PeerMessage } from './codec.js';
import type { Link } from './link.js';
import type { LinkTable } from './link-table.js';
import type { Peer } from './peer.js';

export type CallFailure = 'timeout' | 'closed' | 'gone';
export type CallOutcome<A> = { answer: A } | { failure: CallFailure };
export type CallHandler<Q, A> = (request: Q, from: Peer, reply: (answer: A) => void) => void;

/** Calls past this many unanswered ones on a link fail as `closed`. */
const MAX_OPEN_CALLS = 100_000;

/** A request (`o.call`) or its answer (`o.reply`). */
export interface Envelope extends PeerMessage {
  n: number;
  body: unknown;
}

interface OpenCall {
  done(outcome: CallOutcome<unknown>): void;
  cancelTimeout(): void;
}

/** Requests and answers. A call lives and dies with the link that it was made on. */
export class Calls {
  private readonly servers = new Map<string, CallHandler<never, unknown>>();
  private readonly open = new Map<Link, Map<number, OpenCall>>();
  private lastNumber = 0;

  constructor(
    private readonly clock: Clock,
    private readonly links: LinkTable,
    /** Runs a caller's callback where no link is to blame for what it throws. */
    private readonly guard: (task: () => void) => void,
  ) {}

  serve(type: string, server: CallHandler<never, unknown>): void {
    this.servers.set(type, server);
  }

  awaits(link: Link): boolean {
    return this.open.has(link);
  }

  call(to: Peer, request: PeerMessage, timeoutMs: number, done: OpenCall['done']): void {
    const envelope: Envelope = { t: 'o.call', n: ++this.lastNumber, body: request };
    const { n } = envelope;
    const bytes = encodeMessage(envelope);
    const link = this.links.open(to);
    const calls = this.open.get(link) ?? new Map<number, OpenCall>();
    if (calls.size >= MAX_OPEN_CALLS) {
      this.failSoon(done, 'closed');
      return;
    }
    const cancelTimeout = this.clock.after(timeoutMs, () =>
      this.guard(() => this.take(link, n)?.done({ failure: 'timeout' })),
    );
    this.open.set(link, calls.set(n, { done, cancelTimeout }));
    this.links.push(link, bytes);
  }

  receiveCall({ n, body }: Envelope, link: Link): void {
    if (typeof n !== 'number' || !isMessage(body)) throw malformed('a call lacks its number or request');
    this.servers.get(body.t)?.(body as never, link.peer, (answer) => {
      const reply: Envelope = { t: 'o.reply', n, body: answer };
      this.links.push(link, encodeMessage(reply));
    });
  }

  receiveReply({ n, body }: Envelope, link: Link): void {
    this.take(link, n)?.done({ answer: body });
  }

  /** Fails every call that waits on a link. */
  abandon(link: Link, failure: CallFailure): void {
    for (const { done, cancelTimeout } of this.open.get(link)?.values() ?? []) {
      cancelTimeout();
      this.failSoon(done, failure);
    }
    this.open.delete(link);
  }

  failSoon(done: OpenCall['done'], failure: CallFailure): void {
    this.clock.soon(() => this.guard(() => done({ failure })));
  }

  private take(link: Link, n: number): OpenCall | undefined {
    const calls = this.open.get(link);
    const call = calls?.get(n);
    calls?.delete(n);
    if (calls?.size === 0) this.open.delete(link);
    call?.cancelTimeout();
    return call;
  }
}
