/** The points of a GPX file to events. */

import sax from 'sax';
import type { EventData } from '../protocol/messages.js';
import { MAX_DEPTH, setMember } from '../protocol/values.js';
import { excerpt, INPUT_LIMITS, InputError, type ReadResult } from './reading.js';

/** The element of each kind of point, by that of its parent. */
const POINTS = new Map([
  ['trkseg', 'trkpt'],
  ['rte', 'rtept'],
  ['gpx', 'wpt'],
]);
/** The attribute that names a point's track or route, by the element of that. */
const TRACK_ATTRIBUTES = new Map([
  ['trk', 'track'],
  ['rte', 'route'],
]);
/** Elements that are text even where they hold digits. */
const TEXTS = new Set(['name', 'cmt', 'desc', 'src', 'sym', 'type', 'text']);
const DECIMAL = /^[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?$/i;

/** `each` is the element of the one kind of point that is wanted. */
export async function* readGpx(
  text: AsyncIterable<string>,
  each: string | undefined,
): AsyncGenerator<ReadResult[]> {
  if (each !== undefined && ![...POINTS.values()].includes(each))
    throw new InputError(1, `--each takes trkpt, rtept or wpt for GPX, not ${excerpt(each)}`);
  const reader = new GpxReader(each);
  for await (const chunk of text) {
    try {
      reader.parser.write(chunk);
    } finally {
      // The points before a fault come out before it is thrown.
      yield reader.entries.splice(0);
    }
  }
  reader.parser.close();
}

class GpxReader {
  readonly parser = sax.parser(true);
  readonly entries: ReadResult[] = [];
  /** The open elements, without their namespaces' prefixes. */
  private readonly path: string[] = [];
  /** Of the innermost element. Undefined once it has had a child. */
  private text: string | undefined;
  /** How many tracks and routes have begun. */
  private trackCount = 0;
  /** The open track or route: its attribute, and its name or else its number. */
  private track: [attribute: string, name: string] | undefined;
  private point: { line: number; depth: number; position: number; event: EventData } | undefined;

  constructor(private readonly each: string | undefined) {
    const { parser } = this;
    parser.onopentag = (tag) => this.open(tag as sax.Tag);
    parser.onclosetag = () => this.close();
    parser.ontext = (text) => this.append(text);
    parser.oncdata = (text) => this.append(text);
    parser.onerror = ({ message }) => this.refuse(`not valid XML: ${message.split('\n', 1)[0]}`);
  }

  private open({ name, attributes }: sax.Tag): void {
    const { path, parser } = this;
    const element = name.slice(name.indexOf(':') + 1);
    const parent = path.at(-1);
    if (parent === undefined && element !== 'gpx')
      this.refuse(`the input is XML that starts with ${excerpt(name)}, and only GPX is read`);
    if (path.push(element) > MAX_DEPTH) this.refuse(`elements are nested over ${MAX_DEPTH} deep`);
    this.text = '';
    this.checkLength();
    if (this.point || parent === undefined) return;
    const attribute = parent === 'gpx' ? TRACK_ATTRIBUTES.get(element) : undefined;
    if (attribute) this.track = [attribute, String(++this.trackCount)];
    if (POINTS.get(parent) !== element || (this.each ?? element) !== element) return;
    const event = { lat: numberOrText(attributes.lat?.trim()), lon: numberOrText(attributes.lon?.trim()) };
    this.point = { line: parser.line + 1, depth: path.length, position: parser.position, event };
  }

  private append(text: string): void {
    if (this.text !== undefined) this.text += text;
    this.checkLength();
  }

  private close(): void {
    const { path, point, track } = this;
    const element = path.pop() as string;
    const text = this.text?.trim();
    this.text = undefined;
    if (point === undefined) {
      if (path.length === 1) this.track = undefined;
      else if (track && path.length === 2 && element === 'name' && text) track[1] = text;
    } else if (path.length < point.depth) {
      const { line, event } = point;
      if (track) setMember(event, ...track);
      const placed = Math.abs(event.lat as number) <= 90 && Math.abs(event.lon as number) <= 180;
      this.entries.push(
        placed ? { line, event } : new InputError(line, 'a point needs "lat" and "lon" in decimal degrees'),
      );
      this.point = undefined;
    } else if (text && !Object.hasOwn(point.event, element) && path.at(-1) !== 'link') {
      setMember(point.event, element, TEXTS.has(element) ? text : numberOrText(text));
    }
  }

  private checkLength(): void {
    const length = this.point ? this.parser.position - this.point.position : (this.text?.length ?? 0);
    if (length > INPUT_LIMITS.rowLength)
      this.refuse(`the element is over ${INPUT_LIMITS.rowLength} characters long`);
  }

  private refuse(reason: string): never {
    throw new InputError(this.parser.line + 1, reason);
  }
}

function numberOrText(text: string | undefined): number | string | undefined {
  if (!text) return undefined;
  return DECIMAL.test(text) && Math.abs(Number(text)) <= Number.MAX_SAFE_INTEGER ? Number(text) : text;
}
