/**
 * The compact form of `events`, for a client that has asked for it. Reading decimal numbers is most of what JSON costs
 * a client, so events of one shape travel as rows of binary numbers. `docs/protocol.md` has the layout.
 */

import { parseJson } from './json.js';
import type { EventData, EventsMessage } from './messages.js';

/** The first byte of a frame that has rows. No frame of JSON or CBOR starts so. */
export const ROWS_FRAME = 1;
/** It follows a message that has rows, and JSON text never holds it. Then come the rows' length, and the rows. */
export const ROWS_START = 0;

/** Stands in a message for `events`, `subs` and `at`. */
export interface RowLayout {
  /** The attributes of every event, in order. */
  names: string[];
  /** For each, `n` if it is a number in the rows, or `j` if it is the next of `cells`. */
  kinds: string;
  cells: unknown[];
}

const utf8 = new TextDecoder();

/** The messages of a frame that starts with `ROWS_FRAME`, as they would have been in JSON. */
export function decodeRowsFrame(frame: Uint8Array): unknown {
  const view = new DataView(frame.buffer, frame.byteOffset, frame.length);
  const starts: number[] = [];
  let text = '';
  let at = 1;
  for (let end = frame.indexOf(ROWS_START, at); end >= 0; end = frame.indexOf(ROWS_START, at)) {
    text += utf8.decode(frame.subarray(at, end));
    starts.push(end + 1);
    at = end + 5 + view.getUint32(end + 1, true);
  }
  const content = parseJson(text + utf8.decode(frame.subarray(at)));
  let next = 0;
  for (const message of (Array.isArray(content) ? content : [content]) as (EventsMessage & {
    rows?: RowLayout;
  })[])
    if (message.rows !== undefined) readRows(message, message.rows, view, starts[next++]);
  return content;
}

function readRows(
  message: EventsMessage,
  { names, kinds, cells }: RowLayout,
  view: DataView,
  start: number,
): void {
  const template: EventData = Object.fromEntries(names.map((name) => [name, null]));
  const isNumber = Array.from(kinds, (kind) => kind === 'n');
  const events: EventData[] = [];
  const subs: number[][] = [];
  const offsets: number[] = [];
  for (let at = start + 4, end = at + view.getUint32(start, true), cell = 0; at < end; ) {
    offsets.push(view.getUint32(at, true));
    const ids = [view.getUint32(at + 8, true)];
    const count = view.getUint32(at + 4, true);
    for (at += 12; ids.length < count; at += 4) ids.push(view.getUint32(at, true));
    subs.push(ids);
    const event = { ...template };
    for (let i = 0; i < names.length; i++) {
      if (isNumber[i]) {
        event[names[i]] = view.getFloat64(at, true);
        at += 8;
      } else event[names[i]] = cells[cell++];
    }
    events.push(event);
  }
  message.events = events;
  message.subs = subs;
  message.at = offsets;
}
