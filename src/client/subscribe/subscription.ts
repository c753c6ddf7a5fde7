import { Deferred, ignorable } from '../../core/deferred.js';
import { RangecastError } from '../../protocol/errors.js';
import { membersJson, timeOf } from '../arguments.js';
import type { Entry, EventHandler, SubscribeOptions, Subscription } from '../types.js';
import { BaseSubscription, TRANSIENT_ERRORS } from './base-subscription.js';
import type { Consumer } from './consumer.js';
import type { ClientCursor } from './cursor.js';
import { CursorSaver } from './cursor-saver.js';
import type { SubscriptionGroup } from './subscription-group.js';

/** A subscription whose events go to a handler as they arrive. */
export class HandledSubscription extends BaseSubscription implements Subscription {
  private readonly saver: CursorSaver | undefined;
  private finalCursor: ClientCursor | undefined;
  /** What every `sub` of it repeats. */
  private readonly fields: string;
  /** Made when it is first needed, since few subscriptions are awaited. */
  private outcome: Deferred | undefined;

  constructor(
    consumer: Consumer,
    protected group: SubscriptionGroup,
    readonly handler: EventHandler,
    options: SubscribeOptions,
  ) {
    super(consumer, consumer.sender.nextId(), group.stream, options);
    this.saver = options.onCursor && new CursorSaver(this.stream, options.onCursor, consumer.reporter);
    this.fields = constantFields(options);
    this.join(group);
  }

  get cursor(): string {
    return this.position().toText(this.stream);
  }

  get finished(): Promise<void> {
    this.outcome ??= new Deferred();
    return this.outcome.promise;
  }

  /** Takes what the handler has returned. */
  returned(result: unknown): void {
    const handled = this.consumer.reporter.returned(result);
    if (handled) this.saver?.waitFor(handled);
  }

  /** Its cursor may have moved. */
  advanced(): void {
    this.offerCursor();
  }

  /** The broker has sent all up to its `until`, and has let go of it. */
  complete(): void {
    this.end(new RangecastError('closed', 'The subscription has reached its "until".'), false);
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

  /** Call only when the application has had, and is not in the middle of, each event before the position. */
  protected offerCursor(): void {
    if (this.established) this.saver?.offer(this.position());
  }

  protected join(group: SubscriptionGroup): void {
    this.group = group;
    group.members.set(this.id, this);
    if (this.saver) group.saving.add(this);
    this.consumer.subscriptions.set(this.id, this);
  }

  protected requestFields(): string {
    const { group } = this;
    return group.name === '' || this.established ? group.field : group.field + group.startField;
  }

  protected confirmed(): void {
    this.group.answered(this, true);
    this.advanced();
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

  protected ended(error: RangecastError | undefined): void {
    this.finalCursor = this.group.cursorOf(this.id);
    this.group.leave(this);
    this.advanced();
    ignorable(this.finished);
    if (error) this.outcome?.reject(error);
    else this.outcome?.resolve();
  }
}

/** The options that the broker gets with every filter, as JSON members. Throws for one that JSON cannot hold. */
export function constantFields({ fields, share, until }: SubscribeOptions): string {
  return membersJson({ fields, share, until: timeOf('until', until, 'bad_message') });
}

function notIterable(): RangecastError {
  return new RangecastError('bad_message', 'A subscription that has a handler cannot be iterated.');
}
