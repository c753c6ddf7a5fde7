import type { EventData, EventsMessage } from '../../protocol/messages.js';
import type { EventInfo } from '../types.js';
import type { ClientCursor } from './cursor.js';

/** The publisher's number for an event of a message. */
export function numberOf(message: EventsMessage, index: number): number {
  return message.numbers ? message.numbers[index] : (message.first ?? 0) + (message.at?.[index] ?? index);
}

/** A group's cursor once an event of a message has been dealt with. An index of -1 means none yet. */
export function cursorAt(
  start: ClientCursor,
  { source, base, at }: EventsMessage,
  index: number,
): ClientCursor {
  if (index < 0 || source === undefined || base === undefined || !at) return start;
  return start.raise(source, base + at[index]);
}

/** One event of a message. It is made for every event, so it only points at what it may be asked for. */
export class Delivery implements EventInfo {
  constructor(
    private readonly message: EventsMessage,
    private readonly index: number,
    /** The group's cursor before the message. */
    private readonly start: ClientCursor,
  ) {}

  get event(): EventData {
    return this.message.events[this.index];
  }

  get id(): string {
    const { message, index } = this;
    // An event from a publisher without a name is known by its place in its source.
    if (message.publisher === undefined)
      return `${message.source}:${(message.base ?? 0) + (message.at?.[index] ?? 0)}`;
    return `${message.publisher}:${numberOf(message, index)}`;
  }

  get cursor(): string {
    return this.after.toText(this.message.stream);
  }

  get before(): ClientCursor {
    return cursorAt(this.start, this.message, this.index - 1);
  }

  get after(): ClientCursor {
    return cursorAt(this.start, this.message, this.index);
  }

  /** Whether a subscription's turn for this event comes after another's. */
  comesLater(id: number, than: number): boolean {
    const ids = this.message.subs[this.index];
    return ids.indexOf(id) > ids.indexOf(than);
  }

  /** Keeps the rest of the message out of logs. */
  toJSON(): EventInfo {
    return { id: this.id, cursor: this.cursor };
  }
}
