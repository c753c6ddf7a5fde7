import { grown } from '../core/bytes.js';
import type { Axis } from '../filter/box.js';
import { namedTwice } from '../filter/refusal.js';
import { RangecastError } from '../protocol/errors.js';
import { parseJson, repeatedKey } from '../protocol/json.js';
import { setMember } from '../protocol/values.js';
import { AxisReader } from './attribute-scanner.js';
import { EventBlock } from './event-block.js';
import { readNumber } from './json-number.js';
import {
  cachedString,
  forEachItem,
  nesting,
  skipColon,
  skipSpace,
  skipString,
  skipValue,
  syntaxError,
} from './json-syntax.js';
import { newSpans } from './slab.js';

const QUOTE = 0x22;
const NINE = 0x39;
const OPEN_BRACKET = 0x5b;
const OPEN_BRACE = 0x7b;
const NO_AXES: readonly Axis[] = [];
/** The message, its `events` and the event itself. */
const EVENT_DEPTH = 3;

export interface ScanLimits {
  /** Levels of arrays and objects in a message, the message itself included. */
  readonly nesting: number;
  readonly eventBytes: number;
}

export interface ScannedMessage {
  /** Every field, except an `events` that is an array and any that is too deep. */
  fields: Record<string, unknown>;
  /** Absent when there is an error. */
  events?: EventBlock;
  error?: RangecastError;
}

/**
 * Checks a frame of one message or an array of them in one pass, and parses all but their events.
 * `wanted` names the axes that will be asked of a stream's events, so that the same pass can read them.
 * @throws RangecastError `bad_frame` if the frame is not JSON.
 */
export function scanFrame(
  bytes: Buffer,
  limits: ScanLimits,
  wanted?: (stream: string) => readonly Axis[],
): ScannedMessage[] {
  const scanner = new FrameScanner(bytes, limits, wanted);
  const start = skipSpace(bytes, 0);
  const end =
    bytes[start] === OPEN_BRACKET
      ? forEachItem(bytes, start, (at) => scanner.message(at))
      : scanner.message(start);
  if (skipSpace(bytes, end) < bytes.length) throw syntaxError(bytes, skipSpace(bytes, end));
  return scanner.messages;
}

/** Shared by all scans. A message that needs more gets larger copies, which are not kept. */
const SPAN_SCRATCH = new Uint32Array(1 << 14);
const VALUE_SCRATCH = new Float64Array(1 << 15);
/** Past this many coordinates in one message, they are left to be read on demand. */
const MAX_EARLY_VALUES = 1 << 22;
/** The name of a key is not checked yet, and the scanners for names are kept. */
const MAX_EARLY_KEY = 64;

class FrameScanner {
  readonly messages: ScannedMessage[] = [];
  /** Errors are costly to make, and a frame may hold millions of things that are not messages. */
  private notAnObject: RangecastError | undefined;

  constructor(
    private readonly bytes: Buffer,
    private readonly limits: ScanLimits,
    private readonly wanted: ((stream: string) => readonly Axis[]) | undefined,
  ) {}

  message(start: number): number {
    const message: ScannedMessage = { fields: {} };
    this.messages.push(message);
    if (this.bytes[start] !== OPEN_BRACE) {
      this.notAnObject ??= new RangecastError('bad_message', 'A message must be a JSON object.');
      message.error = this.notAnObject;
      return skipValue(this.bytes, start);
    }
    const end = forEachItem(this.bytes, start, (at) => this.field(message, at));
    if (message.error !== undefined) message.events = undefined;
    return end;
  }

  private field(message: ScannedMessage, keyStart: number): number {
    const { bytes } = this;
    const keyEnd = skipString(bytes, keyStart);
    const name = cachedString(bytes, keyStart, keyEnd);
    const start = skipColon(bytes, keyEnd);
    if (name === 'events') {
      // Of repeated keys the last counts, whichever kind each is.
      if (message.events !== undefined) message.events = undefined;
      if (Object.hasOwn(message.fields, name)) delete message.fields.events;
      if (bytes[start] === OPEN_BRACKET) return this.events(message, start);
    }
    nesting.deepest = 0;
    const end = skipValue(bytes, start);
    if (1 + nesting.deepest > this.limits.nesting) {
      message.error ??= this.tooDeep(`The field ${JSON.stringify(name.slice(0, 60))}`);
    } else {
      if (name === 'filter' || name === 'ignore')
        message.error ??= this.lostCondition(message, name, start, end);
      // A fence's `meta` goes into events and `keys` name values, so they keep every digit.
      setMember(
        message.fields,
        name,
        name === 'meta' || name === 'keys'
          ? parseJson(bytes.toString('utf8', start, end))
          : this.value(start, end),
      );
    }
    return end;
  }

  /** Once the filter is parsed, a condition that a repeated key has replaced leaves no trace. */
  private lostCondition(
    { fields }: ScannedMessage,
    field: string,
    start: number,
    end: number,
  ): RangecastError | undefined {
    const name = Object.hasOwn(fields, field) ? field : repeatedKey(this.bytes.toString('utf8', start, end));
    return name === undefined ? undefined : namedTwice(name);
  }

  private value(start: number, end: number): unknown {
    const { bytes } = this;
    if (bytes[start] === QUOTE) return cachedString(bytes, start, end);
    if (bytes[start] > NINE) return JSON.parse(bytes.toString('utf8', start, end));
    readNumber(bytes, start, VALUE_SCRATCH, 0);
    const number = VALUE_SCRATCH[0];
    // A small integer read from a Float64Array would otherwise stay boxed wherever it is stored.
    return Object.is(number, number | 0) ? number | 0 : number;
  }

  private events(message: ScannedMessage, start: number): number {
    const { bytes, limits } = this;
    const { stream, key } = message.fields;
    const attribute = typeof key === 'string' && key.length <= MAX_EARLY_KEY ? key : undefined;
    const keyStarts: number[] = [];
    let axes = typeof stream === 'string' && this.wanted !== undefined ? this.wanted(stream) : NO_AXES;
    let reader = AxisReader.of(axes, attribute);
    let spans = SPAN_SCRATCH;
    let values = VALUE_SCRATCH;
    let count = 0;
    const end = forEachItem(bytes, start, (at) => {
      if (message.error !== undefined) return skipValue(bytes, at);
      if (bytes[at] !== OPEN_BRACE) {
        message.error = new RangecastError('bad_event', `The event at index ${count} is not a JSON object.`);
        return skipValue(bytes, at);
      }
      if (2 * count === spans.length) spans = grown(spans, 4 * count);
      const needed = (count + 1) * axes.length;
      if (needed > MAX_EARLY_VALUES) {
        axes = NO_AXES;
        reader = AxisReader.of(axes, attribute);
      } else if (needed > values.length) {
        values = grown(values, 2 * needed);
      }
      nesting.deepest = 0;
      const eventEnd = reader.read(bytes, at, values, count * axes.length);
      if (eventEnd - at > limits.eventBytes) {
        const sizes = `has ${eventEnd - at} bytes; the limit is ${limits.eventBytes}`;
        message.error = new RangecastError('too_large', `The event at index ${count} ${sizes}.`);
      } else if (EVENT_DEPTH + nesting.deepest > limits.nesting) {
        message.error = this.tooDeep(`The event at index ${count}`);
      }
      if (attribute !== undefined) keyStarts.push(reader.keyStart);
      spans[2 * count] = at;
      spans[2 * count++ + 1] = eventEnd;
      return eventEnd;
    });
    const exact = newSpans(count);
    for (let i = 0; i < exact.length; i++) exact[i] = spans[i];
    message.events = EventBlock.withNumbers(bytes, exact, axes, values);
    if (attribute !== undefined) message.events.keyStarts = { attribute, starts: keyStarts };
    return end;
  }

  private tooDeep(subject: string): RangecastError {
    const limit = `A message may have ${this.limits.nesting} levels of arrays and objects`;
    return new RangecastError('too_deep', `${subject} is nested too deeply. ${limit}.`);
  }
}
