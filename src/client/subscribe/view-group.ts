import { stringifyJson } from '../../protocol/json.js';
import type { Cursor, EventsMessage } from '../../protocol/messages.js';
import { ClientCursorGroup } from './cursor-group.js';
import type { TrackedView } from './live-view.js';

/** The live views of one stream. The cursor says which events their contents reflect. */
export class ViewGroup extends ClientCursorGroup<TrackedView> {
  /** The fields that make a view part of this group at the broker. */
  readonly resumeField: string = `,"resumable":true${this.field}`;
  /** The latest connection whose broker has shown that it keeps this group's cursor. Older brokers do not. */
  private cursorEpoch = -1;
  /** The cursor at the latest resume, as JSON. A broker repeats it until its replay begins. */
  private resumedFrom = '';

  /** Whether this connection's broker can resume views. */
  get brokerResumes(): boolean {
    return this.cursorEpoch === this.consumer.sender.epoch;
  }

  override get resumable(): boolean {
    const cursor = `,"cursor":${stringifyJson(this.cursor.toCursor())}`;
    const fits = (view: TrackedView): boolean => !view.established || view.resumeFields(cursor) !== undefined;
    return super.resumable && [...this.members.values()].every(fits);
  }

  override replaceCursor(cursor: Cursor): void {
    super.replaceCursor(cursor);
    this.cursorEpoch = this.consumer.sender.epoch;
  }

  deliver(message: EventsMessage): void {
    const { events, subs, changes = [], keys = [], versions, reasons, group, source, base, at } = message;
    const touched = new Set<TrackedView>();
    for (let i = 0; i < events.length; i++) {
      for (const id of subs[i]) {
        const view = this.members.get(id);
        if (view === undefined) continue;
        view.apply(changes[i], events[i], keys[i], versions?.[i], reasons?.[i]);
        touched.add(view);
      }
    }
    // Without a group, the views have moved on and the cursor cannot follow.
    if (group === undefined && touched.size > 0) this.dropCursor();
    else if (group === this.name) {
      this.cursorEpoch = this.consumer.sender.epoch;
      if (source !== undefined && base !== undefined && at?.length) {
        this.cursor = this.cursor.raise(source, base + at.reduce((a, b) => Math.max(a, b)));
      }
    }
    for (const view of touched) view.notify();
  }

  /** A broker has accepted a view's `sub`. */
  confirmed(view: TrackedView, resumed: boolean): void {
    if (resumed) this.cursorEpoch = this.consumer.sender.epoch;
    else if (this.restoring.has(view)) view.interrupted = true;
    if (!this.brokerResumes) this.dropCursor();
    this.answered(view, true);
  }

  /**
   * The connection has gone. If it moved the cursor, it may have passed changes of the views that it had yet to
   * answer: only the answer tells a replay from a snapshot.
   */
  disconnected(): void {
    if (stringifyJson(this.cursor.toCursor()) === this.resumedFrom) return;
    for (const view of this.restoring) view.interrupted = true;
  }

  /** Views whose keys do not fit a frame take a snapshot, after the others have begun their replay. */
  protected restore(views: readonly TrackedView[]): void {
    this.resumedFrom = stringifyJson(this.cursor.toCursor());
    const cursor = `,"cursor":${this.resumedFrom}`;
    const requests = new Map<TrackedView, string>();
    for (const view of this.hasCursor ? views : []) {
      const fields = view.resumeFields(requests.size === 0 ? cursor : '');
      if (fields !== undefined) requests.set(view, fields);
    }
    for (const view of requests.keys()) view.resuming = true;
    this.replay([...requests.keys()], (view) => requests.get(view) as string);
    for (const view of views) if (!requests.has(view)) view.startOver();
  }
}
