import { RangecastError } from '../../protocol/errors.js';
import type { Entry, EventHandler, SubscribeOptions, Subscription } from '../types.js';
import { BaseSubscription, PASSING } from './base-subscription.js';
import { ClientCursor } from './cursor.js';
import type { ClientCursorGroup, GroupHost, Member } from './cursor-group.js';

/** A subscription whose events go to a handler as they arrive. */
export class HandledSubscription extends BaseSubscription implements Subscription, Member {
  declare protected readonly host: GroupHost;
  /** Where it stood when it ended. */
  private final: ClientCursor | undefined;

  constructor(
    host: GroupHost,
    protected group: ClientCursorGroup,
    readonly handler: EventHandler,
    options: SubscribeOptions,
  ) {
    super(host, host.link.nextId(), group.stream, options.onGap);
    this.join(group);
  }

  get cursor(): string {
    return this.progress().toText(this.stream);
  }

  [Symbol.asyncIterator](): AsyncIterator<Entry['event']> {
    throw notIterable();
  }

  entries(): AsyncIterableIterator<Entry> {
    throw notIterable();
  }

  protected progress(): ClientCursor {
    return this.final ?? this.group.progressOf(this.id);
  }

  protected join(group: ClientCursorGroup): void {
    this.group = group;
    group.members.set(this.id, this);
    this.host.interests.set(this.id, this);
  }

  protected requestFields(): string {
    const { group } = this;
    return group.name === '' || this.established ? group.field : group.field + group.startField;
  }

  protected confirmed(): void {}

  protected restoreRefused(error: RangecastError): void {
    const { group, host, stream } = this;
    if (error.code === 'bad_cursor') {
      group.restart(error.message, ClientCursor.since(host.link.clock.now()));
      host.gap(stream, [...group.members.keys()], 'cursor_expired');
      return;
    }
    const passing = PASSING.has(error.code);
    if (passing || group.leadsResume(this)) group.restart(error.message);
    if (!passing) this.fail(error);
  }

  protected ended(_error: RangecastError | undefined): void {
    this.final = this.group.progressOf(this.id);
    this.group.leave(this.id);
  }
}

function notIterable(): RangecastError {
  return new RangecastError('bad_message', 'A subscription that has a handler cannot be iterated.');
}
