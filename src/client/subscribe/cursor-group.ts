import type { Cursor, Id } from '../../protocol/messages.js';
import type { BaseSubscription } from './base-subscription.js';
import type { Consumer } from './consumer.js';
import { ClientCursor } from './cursor.js';

/**
 * Subscriptions or views of one stream that share a cursor, and that are restored together on a new connection.
 * Members that cannot go on from the cursor get a gap.
 */
export abstract class ClientCursorGroup<M extends BaseSubscription = BaseSubscription> {
  readonly members = new Map<Id, M>();
  /** The field that names the group in a `sub`. */
  readonly field: string;
  protected cursor: ClientCursor;
  /** While false, `cursor` only stands in for a broker's next one. It is never sent, and the group starts live. */
  protected hasCursor: boolean;
  /** Members whose `sub` of the latest resume has not been answered. */
  protected readonly restoring = new Set<M>();
  /** Interrupted members that a broker has confirmed. They share one gap, when the rest have been answered. */
  private readonly gapDue = new Set<M>();

  constructor(
    protected readonly consumer: Consumer,
    readonly stream: string,
    readonly name: string,
    cursor: ClientCursor | undefined,
  ) {
    this.field = name === '' ? '' : `,"group":"${name}"`;
    this.cursor = cursor ?? ClientCursor.since(Math.floor(consumer.sender.clock.wall()));
    this.hasCursor = cursor !== undefined;
  }

  /** Whether a new connection could go on from the cursor. */
  get resumable(): boolean {
    if (this.restoring.size > 0) return false;
    return this.hasCursor || ![...this.members.values()].some((member) => member.established);
  }

  leave(member: M): void {
    if (!this.members.delete(member.id)) return;
    if (this.members.size === 0) this.consumer.forget(this);
    this.gapDue.delete(member);
    this.answered(member, false);
  }

  /** Sends again the members that a broker had confirmed. */
  resume(): void {
    const members = [...this.members.values()].filter((member) => member.established);
    this.gapDue.clear();
    this.restoring.clear();
    for (const member of members) {
      this.restoring.add(member);
      if (!this.hasCursor) member.interrupted = true;
    }
    this.restore(members);
  }

  /** The gap waits for the confirmation, so that nothing is missed after it. */
  answered(member: M, confirmed: boolean): void {
    this.restoring.delete(member);
    if (confirmed && member.interrupted) this.gapDue.add(member);
    if (this.restoring.size > 0 || this.gapDue.size === 0) return;
    const due = [...this.gapDue];
    this.gapDue.clear();
    for (const each of due) each.interrupted = false;
    const ids = due.map(({ id }) => id);
    this.consumer.reportGap(this.stream, ids, 'cursor_expired');
  }

  replaceCursor(cursor: Cursor): void {
    this.cursor = this.cursor.replace(cursor);
    this.hasCursor = true;
  }

  /** The next resume starts live. */
  dropCursor(): void {
    this.hasCursor = false;
  }

  /** Replay starts with the last member, so that one pass over the log serves them all. */
  protected replay(members: readonly M[], fieldsOf: (member: M, first: boolean) => string): void {
    members.forEach((member, i) => {
      member.restore(fieldsOf(member, i === 0) + (i < members.length - 1 ? ',"more":true' : ''));
    });
  }

  protected abstract restore(members: readonly M[]): void;
}
