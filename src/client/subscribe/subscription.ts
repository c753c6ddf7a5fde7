import { RangecastError } from '../../protocol/errors.js';
import { membersJson } from '../arguments.js';
import type { Entry, EventHandler, SubscribeOptions, Subscription } from '../types.js';
import { BaseSubscription, TRANSIENT_ERRORS } from './base-subscription.js';
import type { Consumer } from './consumer.js';
import type { ClientCursor } from './cursor.js';
import type { SubscriptionGroup } from './subscription-group.js';

/** A subscription whose events go to a handler as they arrive. */
export class HandledSubscription extends BaseSubscription implements Subscription {
  private finalCursor: ClientCursor | undefined;
  private readonly fields: string;

  constructor(
    consumer: Consumer,
    protected group: SubscriptionGroup,
    readonly handler: EventHandler,
    options: SubscribeOptions,
  ) {
    super(consumer, consumer.sender.nextId(), group.stream, options.onGap);
    this.fields = membersJson({ fields: options.fields });
    this.join(group);
  }

  get cursor(): string {
    return this.position().toText(this.stream);
  }

  [Symbol.asyncIterator](): AsyncIterator<Entry['event']> {
    throw notIterable();
  }

  entries(): AsyncIterableIterator<Entry> {
    throw notIterable();
  }

  protected override message(filter: string, fields: string): string {
    return super.message(filter, this.fields + fields);
  }

  protected position(): ClientCursor {
    return this.finalCursor ?? this.group.cursorOf(this.id);
  }

  protected join(group: SubscriptionGroup): void {
    this.group = group;
    group.members.set(this.id, this);
    this.consumer.subscriptions.set(this.id, this);
  }

  protected requestFields(): string {
    const { group } = this;
    return group.name === '' || this.established ? group.field : group.field + group.startField;
  }

  protected confirmed(): void {
    this.group.answered(this, true);
  }

  protected restoreRefused(error: RangecastError): void {
    const { group } = this;
    if (error.code === 'bad_cursor') {
      // It starts live. To start from a time would let this machine's clock decide what is delivered.
      group.dropCursor();
      group.restart(error.message);
      return;
    }
    const transient = TRANSIENT_ERRORS.has(error.code);
    if (transient || group.leadsResume(this)) group.restart(error.message);
    if (!transient) this.fail(error);
  }

  protected ended(_error: RangecastError | undefined): void {
    this.finalCursor = this.group.cursorOf(this.id);
    this.group.leave(this);
  }
}

function notIterable(): RangecastError {
  return new RangecastError('bad_message', 'A subscription that has a handler cannot be iterated.');
}
