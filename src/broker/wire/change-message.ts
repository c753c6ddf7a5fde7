import { MESSAGE_BYTES } from '../../consume/delivery.js';
import type { Change, EventsMessage, ExitReason, Id } from '../../protocol/messages.js';
import type { Cause, VersionedValue } from '../../views/view.js';

/** The views whose changes may share a message. */
export interface ChangeGroup {
  readonly stream: string;
  readonly name: string;
  readonly resumable: boolean;
}

/**
 * An `events` message of changes, while it is being filled. For a resumable group it has the changes of one source
 * or of snapshots, and all of one event's, so that a client's cursor never stands in the middle of an event.
 */
export class ChangeMessage {
  readonly head: Omit<EventsMessage, 'events'> & { changes: Change[]; keys: string[] };
  readonly texts: string[] = [];
  bytes = 0;
  private last: VersionedValue | undefined;
  private lastSeq = 0;

  constructor(
    private readonly group: ChangeGroup,
    cause: Cause | undefined,
  ) {
    this.head = { op: 'events', stream: group.stream, subs: [], changes: [], keys: [] };
    if (!group.resumable) return;
    const numbering = cause && { source: cause.source, base: cause.seq, at: [] };
    // Events need versions too: a cursor may pass a key's new owner and still stand before its former one's events.
    Object.assign(this.head, { group: group.name || undefined, versions: [] }, numbering);
  }

  accepts(cause: Cause | undefined): boolean {
    if (this.group.resumable && cause?.source !== this.head.source) return false;
    return this.bytes <= MESSAGE_BYTES || (this.group.resumable && cause?.seq === this.lastSeq);
  }

  /** Returns false if the change is the last one again, for another view. */
  add(
    id: Id,
    change: Change,
    key: string,
    value: VersionedValue,
    cause: Cause | undefined,
    reason?: ExitReason,
  ): boolean {
    const { subs, changes, keys, at, base = 0, versions, reasons } = this.head;
    const seq = cause?.seq ?? 0;
    if (
      this.last === value &&
      seq === this.lastSeq &&
      changes.at(-1) === change &&
      (reasons?.at(-1) ?? undefined) === reason
    ) {
      subs[subs.length - 1].push(id);
      return false;
    }
    if (reason !== undefined) this.head.reasons ??= changes.map(() => null);
    this.head.reasons?.push(reason ?? null);
    subs.push([id]);
    changes.push(change);
    keys.push(key);
    at?.push(seq - base);
    versions?.push(value.version);
    this.texts.push(value.text);
    this.last = value;
    this.lastSeq = seq;
    this.bytes += value.text.length + key.length;
    return true;
  }
}
