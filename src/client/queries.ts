import { Deferred } from '../core/deferred.js';
import { RangecastError } from '../protocol/errors.js';
import type { Id, QueryMessage, ResultMessage, SampleMessage } from '../protocol/messages.js';
import { checkStream, requestJson } from './arguments.js';
import type { FrameSender } from './connection/frame-sender.js';
import { CLIENT_LIMITS } from './limits.js';
import type { QueryResult } from './types.js';

interface PendingQuery {
  json: string;
  done: Deferred<QueryResult>;
}

/** Queries and samples that await their result. They change nothing, so a new connection sends them again. */
export class PendingQueries {
  private readonly sent = new Map<Id, PendingQuery>();
  private waiting = new Map<Id, PendingQuery>();

  constructor(private readonly sender: FrameSender) {}

  ask(request: Omit<QueryMessage, 'id'> | Omit<SampleMessage, 'id'>): Promise<QueryResult> {
    checkStream(request.stream);
    if (this.waiting.size >= CLIENT_LIMITS.waitingQueries) {
      throw new RangecastError('too_many', `${CLIENT_LIMITS.waitingQueries} queries are already waiting.`);
    }
    const id = this.sender.nextId();
    const query = { json: requestJson({ ...request, id }, 'bad_query'), done: new Deferred<QueryResult>() };
    this.sender.checkSize(query.json);
    this.waiting.set(id, query);
    this.pump();
    return query.done.promise;
  }

  pump(): void {
    for (const [id, query] of this.waiting) {
      if (!this.sender.up || this.sent.size >= CLIENT_LIMITS.openQueries) return;
      this.waiting.delete(id);
      this.sent.set(id, query);
      this.sender.send(query.json);
    }
  }

  /** Queues again what a lost connection did not answer, ahead of what is waiting. */
  requeue(): void {
    this.waiting = new Map([...this.sent, ...this.waiting]);
    this.sent.clear();
  }

  result({ op: _, id, ...result }: ResultMessage): void {
    this.take(id)?.done.resolve(result);
  }

  /** Returns whether the error was a query's. */
  refused(id: Id, error: RangecastError): boolean {
    const query = this.take(id);
    query?.done.reject(error);
    return query !== undefined;
  }

  abandon(error: RangecastError): void {
    this.requeue();
    for (const query of this.waiting.values()) query.done.reject(error);
    this.waiting.clear();
  }

  private take(id: Id): PendingQuery | undefined {
    const query = this.sent.get(id);
    if (this.sent.delete(id)) this.pump();
    return query;
  }
}
