import type { Filter } from '../filter/box.js';
import type { FilterFootprint } from '../filter/footprint.js';
import { checkPackedSize } from '../filter/packed.js';
import type { BrokerContext } from '../protocol/context.js';
import type { Id } from '../protocol/messages.js';
import { parseAggregate } from '../query/query.js';
import { AggregateSubscription } from './aggregate-subscription.js';
import { ChangeWriter } from './change-writer.js';
import { checkFilterRoom, filterSize, holdFilter, releaseFilter } from './filter-memory.js';
import type { Services } from './services.js';
import type { Caller } from './session.js';
import type { OutputOptions } from './view-output.js';
import { badMessage, type Fields } from './wire/fields.js';

/** One connection's tracking subscriptions with `aggregate`. They share their ids with its other subscriptions. */
export class AggregateHandler {
  private readonly byId = new Map<Id, { subscription: AggregateSubscription; size: FilterFootprint }>();

  constructor(
    private readonly context: BrokerContext,
    private readonly services: Services,
    private readonly caller: Caller,
  ) {}

  get size(): number {
    return this.byId.size;
  }

  get streams(): string[] {
    return Array.from(this.byId.values(), ({ subscription }) => subscription.writer.stream);
  }

  has(id: Id): boolean {
    return this.byId.has(id);
  }

  /** @param taken Called once the request has passed its checks, before anything is sent for it. */
  request(
    id: Id,
    stream: string,
    fields: Fields,
    filter: Filter,
    options: OutputOptions,
    taken: () => void,
  ): void {
    const { context, services, caller } = this;
    if (fields.margin != null)
      throw badMessage('"aggregate" counts what is inside the filter, so it takes no "margin".');
    const query = parseAggregate(fields.aggregate, context.limits.queryResults);
    const size = filterSize(filter, true);
    const previous = this.byId.get(id);
    checkPackedSize(filter);
    checkFilterRoom(context.memory, size, previous !== undefined);
    const kept = previous?.subscription.writer.stream === stream ? previous : undefined;
    const subscription =
      kept?.subscription ??
      new AggregateSubscription(
        context,
        services.aggregates,
        caller,
        id,
        new ChangeWriter(context, caller, stream),
        () => this.remove(id),
      );
    subscription.request({ query, filter, options });
    taken();
    holdFilter(context.memory, size);
    if (kept === undefined) {
      this.remove(id);
      services.fanouts.subscriptions++;
    } else releaseFilter(context.memory, kept.size);
    this.byId.set(id, { subscription, size });
  }

  hurry(id: Id): void {
    this.byId.get(id)?.subscription.answerNow();
  }

  /** @param exits Whether the id goes on as a view. */
  remove(id: Id, exits = false): void {
    const entry = this.byId.get(id);
    if (entry === undefined) return;
    this.byId.delete(id);
    this.services.fanouts.subscriptions--;
    releaseFilter(this.context.memory, entry.size);
    entry.subscription.close(exits);
  }

  close(): void {
    for (const id of this.byId.keys()) this.remove(id);
  }
}
