import type { BrokerContext } from '../protocol/context.js';
import type { Change, ExitReason, GapReason, Id } from '../protocol/messages.js';
import type { Cause, VersionedValue, ViewSink } from '../views/view.js';
import type { Caller } from './session.js';
import type { SendBuffer } from './wire/send-buffer.js';

/** Subscription ids in one `gap` message. */
const GAP_IDS = 10_000;

/** Writes the changes and gaps of some subscriptions of one connection to one stream. */
export class ChangeWriter implements ViewSink {
  constructor(
    protected readonly context: Pick<BrokerContext, 'counters' | 'memory'>,
    protected readonly caller: Pick<Caller, 'output' | 'greeted' | 'movable' | 'work'>,
    readonly stream: string,
    readonly name = '',
    /** The changes carry what a client needs to resume its views. */
    readonly resumable = false,
  ) {}

  get backlog(): SendBuffer {
    return this.caller.output;
  }

  change(
    id: Id,
    change: Change,
    key: string,
    value: VersionedValue,
    cause?: Cause,
    reason?: ExitReason,
  ): void {
    this.caller.work++;
    this.caller.output.change(this, id, change, key, value, cause, reason);
  }

  gap(ids: readonly Id[], reason: GapReason): void {
    const { stream } = this;
    for (let first = 0; first < ids.length; first += GAP_IDS) {
      this.context.counters.gaps++;
      this.caller.output.send({ op: 'gap', stream, subs: ids.slice(first, first + GAP_IDS), reason });
    }
  }
}
