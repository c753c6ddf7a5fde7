import { coalesced } from '../core/clock.js';
import { Deferred } from '../core/deferred.js';
import { type ErrorCode, RangecastError } from '../protocol/errors.js';
import type {
  FenceMessage,
  FencesMessage,
  Id,
  OkMessage,
  QueryMessage,
  ResultMessage,
  SampleMessage,
  StreamsMessage,
  UnfenceMessage,
} from '../protocol/messages.js';
import { checkStream, requestJson } from './arguments.js';
import type { FrameSender } from './connection/frame-sender.js';
import { CLIENT_LIMITS } from './limits.js';

type WithoutId<M> = M extends unknown ? Omit<M, 'id'> : never;
type RepeatableRequest = WithoutId<
  QueryMessage | SampleMessage | FenceMessage | UnfenceMessage | FencesMessage | StreamsMessage
>;

interface PendingRequest<A> {
  readonly id: Id;
  readonly json: string;
  readonly done: Deferred<Omit<A, 'op' | 'id'>>;
  readonly orderKey: string | undefined;
  /** The next request with its order key, which waits for this one's answer. */
  next?: PendingRequest<A>;
}

/** Requests of one kind that await their answer. A repeat of one does no harm, so a new connection sends them again. */
export class PendingRequests<A extends OkMessage | ResultMessage> {
  private readonly sent = new Map<Id, PendingRequest<A>>();
  private waiting = new Map<Id, PendingRequest<A>>();
  /** The last unanswered request with each order key. */
  private readonly latest = new Map<string, PendingRequest<A>>();
  private unanswered = 0;
  private readonly pumpSoon: () => void;

  /**
   * @param kind What they are, for messages.
   * @param malformed The code for a request that JSON cannot hold.
   */
  constructor(
    private readonly sender: FrameSender,
    private readonly kind: string,
    private readonly maxOpen: number,
    private readonly malformed: ErrorCode,
  ) {
    this.pumpSoon = coalesced(sender.clock, () => this.pump());
  }

  /** @param orderKey Of the requests that share one, only one is in flight, so that no repeat can undo a later one. */
  ask(message: RepeatableRequest, orderKey?: string): Promise<Omit<A, 'op' | 'id'>> {
    if (message.op !== 'streams') checkStream(message.stream);
    if (this.unanswered - this.sent.size >= CLIENT_LIMITS.waitingRequests) {
      throw new RangecastError(
        'too_many',
        `${CLIENT_LIMITS.waitingRequests} ${this.kind} are already waiting.`,
      );
    }
    const id = this.sender.nextId();
    const json = requestJson({ ...message, id }, this.malformed);
    this.sender.checkSize(json);
    const request: PendingRequest<A> = { id, json, done: new Deferred(), orderKey };
    const earlier = orderKey === undefined ? undefined : this.latest.get(orderKey);
    if (orderKey !== undefined) this.latest.set(orderKey, request);
    if (earlier === undefined) this.waiting.set(id, request);
    else earlier.next = request;
    this.unanswered++;
    this.pump();
    return request.done.promise;
  }

  pump(): void {
    for (const [id, request] of this.waiting) {
      if (!this.sender.up || this.sent.size >= this.maxOpen) return;
      this.waiting.delete(id);
      this.sent.set(id, request);
      this.sender.send(request.json);
    }
  }

  /** Queues again what a lost connection did not answer, ahead of what is waiting. */
  requeue(): void {
    this.waiting = new Map([...this.sent, ...this.waiting]);
    this.sent.clear();
  }

  /** Returns whether the answer was to one of these. */
  answer({ op: _, id, ...answer }: A): boolean {
    const request = this.take(id);
    request?.done.resolve(answer);
    return request !== undefined;
  }

  /** Returns whether the error was for one of these. */
  refused(id: Id, error: RangecastError): boolean {
    const request = this.take(id);
    request?.done.reject(error);
    return request !== undefined;
  }

  abandon(error: RangecastError): void {
    this.requeue();
    for (const first of this.waiting.values())
      for (let each: PendingRequest<A> | undefined = first; each; each = each.next) each.done.reject(error);
    this.waiting.clear();
    this.latest.clear();
    this.unanswered = 0;
  }

  private take(id: Id): PendingRequest<A> | undefined {
    const request = this.sent.get(id);
    if (request === undefined) return undefined;
    const { next, orderKey } = request;
    this.sent.delete(id);
    this.unanswered--;
    if (next !== undefined) this.waiting.set(next.id, next);
    else if (orderKey !== undefined) this.latest.delete(orderKey);
    if (this.waiting.size > 0) this.pumpSoon();
    return request;
  }
}
