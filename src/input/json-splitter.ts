/** Cuts a stream of JSON text into events, whatever its layout. */

import { parseJson, tryParseJson } from '../protocol/json.js';
import { isRecord } from '../protocol/values.js';
import {
  countNewlines,
  excerpt,
  INPUT_LIMITS,
  InputError,
  type Note,
  type ReadOptions,
  type ReadResult,
} from './reading.js';

/** Between events: white space, commas, the separator of JSON text sequences, the marks of joined files. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: RFC 7464 puts this character before each value
const SEPARATORS = /[\s,\x1e]*/y;
/** The last attribute name in an object's text, where it opens an array. */
const OPENS_ARRAY = /("(?:[^"\\]|\\.)*")\s*:\s*\[\s*$/;
/** Strings are matched so that the words in them are passed over. */
const STRING_OR_WORD = /"[^"\\]*(?:\\.[^"\\]*)*"|(?<![\w.'])(-?[A-Za-z]\w*)/g;
/** What Python and others write for a number that JSON cannot hold. */
const NOT_FINITE = /^-?(?:NaN|Infinity)$/;

/**
 * Finds where each event's text ends, and leaves the parsing to `parseJson`. A wrapper is an object
 * whose array holds the events, as a FeatureCollection does. Its text is never held whole: it is
 * recognised by the first element, and from there on it is read like a bare array.
 */
export class JsonSplitter {
  /** What has not been dealt with. It starts on `line`. */
  private text = '';
  private line = 1;
  /** `tail` is what follows the array in a wrapper; `lost` looks for a line that starts an event. */
  private place: 'top' | 'array' | 'wrapped' | 'tail' | 'lost' = 'top';
  private arrayLine = 0;
  private fatal: InputError | undefined;
  private entries: ReadResult[] = [];

  // The scan of the value at the start of `text`, kept from one chunk to the next.
  private at = 0;
  private depth = 0;
  private inString = false;
  /** The last character outside strings that is not white space. */
  private previous = '';
  /** Where an object starts that comes first in an array of a top-level object. */
  private element = -1;

  private readonly each: string | undefined;
  /** Finds a key that is a number with a fraction or an exponent. Undefined once that has been noted. */
  private numericKey: RegExp | undefined;
  private notedNotFinite = false;

  constructor(
    { each, key }: ReadOptions,
    private readonly note: Note,
  ) {
    this.each = each;
    const name = key && JSON.stringify(key.split('.').at(-1)).replace(/\W/g, '\\$&');
    if (name) this.numericKey = new RegExp(`${name}\\s*:\\s*(-?\\d+[.eE][-+.\\deE]+)`);
  }

  push(chunk: string): ReadResult[] {
    this.text += chunk;
    while (!this.fatal && this.step());
    if (this.text.length > INPUT_LIMITS.valueLength) {
      const hint = 'if it wraps an array of events, name that with --each';
      this.fatal ??= new InputError(
        this.line,
        `the value is over ${INPUT_LIMITS.valueLength} characters long; ${hint}`,
      );
    }
    return this.entries.splice(0);
  }

  end(): ReadResult[] {
    while (!this.fatal && this.place === 'top' && this.text) {
      this.broken('the input ends inside this object');
      while (this.step());
    }
    if (this.place !== 'top' && this.place !== 'lost') {
      const line = this.line + countNewlines(this.text);
      this.fatal ??= new InputError(
        line,
        `the input ends before the array from line ${this.arrayLine} is complete`,
      );
    }
    return this.entries.splice(0);
  }

  /** Throws if the events so far are all that can be found. */
  checkRecoverable(): void {
    if (this.fatal) throw this.fatal;
  }

  /** Deals with one piece of the text. False when it takes more text. */
  private step(): boolean {
    if (this.place === 'lost') return this.findNextEvent();
    if (this.at === 0) {
      SEPARATORS.lastIndex = 0;
      SEPARATORS.test(this.text);
      this.consume(SEPARATORS.lastIndex);
      if (!this.text) return false;
      if (this.place === 'top' ? this.startAtTop() : this.closeArray()) return true;
    }
    return this.scan();
  }

  private startAtTop(): boolean {
    if (this.text[0] === '[') {
      this.consume(1);
      this.openArray('array');
    } else if (this.text[0] !== '{') {
      this.broken(`expected a JSON object, found ${excerpt(this.text.split('\n', 1)[0])}`);
    } else {
      // The usual case needs no scan: the line is the event.
      const end = this.text.indexOf('\n');
      const value = this.text[end - 1] === '}' ? tryParseJson(this.text.slice(0, end)) : undefined;
      if (value === undefined) return false;
      this.emit(value, this.text.slice(0, end));
      this.consume(end);
    }
    return true;
  }

  private openArray(place: 'array' | 'wrapped'): void {
    this.place = place;
    this.arrayLine = this.line;
  }

  private closeArray(): boolean {
    if (this.text[0] !== ']') return false;
    this.consume(1);
    this.place = this.place === 'array' ? 'top' : 'tail';
    // With its start made up, the rest of the wrapper is scanned and checked like any object.
    if (this.place === 'tail') this.text = `{"":0${this.text}`;
    return true;
  }

  private scan(): boolean {
    const { text } = this;
    for (; this.at < text.length; this.at++) {
      const char = text[this.at];
      if (this.inString) {
        if (char === '\\') this.at++;
        else if (char === '"') this.inString = false;
        else if (char === '\n') return this.broken('a string is not closed at the end of its line');
        continue;
      }
      if (char <= ' ') continue;
      if (char === '"') this.inString = true;
      else if (char === '{' || char === '[') {
        if (this.depth > 0 && !':[,'.includes(this.previous)) {
          return this.broken('the object is not closed, or lacks a comma');
        }
        if (this.depth === 2 && char === '{' && this.previous === '[') this.element = this.at;
        this.depth++;
      } else if (this.depth === 0) {
        if (char === '}') return this.broken('found "}" with no object to close');
        if (char === ',' || char === ']') return this.take(this.at);
      } else if (char === '}' || char === ']') {
        if (--this.depth === 0) return this.take(this.at + 1);
        if (this.depth === 2 && this.element >= 0 && this.enterWrapper()) return true;
      }
      this.previous = char;
    }
    return false;
  }

  /** At the end of an array's first element: whether the array holds the events. */
  private enterWrapper(): boolean {
    const start = this.element;
    this.element = -1;
    if (this.place !== 'top') return false;
    const name = OPENS_ARRAY.exec(this.text.slice(Math.max(0, start - 1024), start))?.[1];
    if (name === undefined || tryParseJson(name) !== (this.each ?? 'features')) return false;
    if (!this.eventsIn(tryParseJson(`${finite(this.text.slice(0, this.at + 1))}]}`))) return false;
    this.consume(start);
    this.openArray('wrapped');
    return true;
  }

  /** The array of a wrapper. GeoJSON with sorted keys names its type only after the features. */
  private eventsIn(value: unknown): unknown[] | undefined {
    if (!isRecord(value)) return undefined;
    const list = value[this.each ?? 'features'];
    if (!Array.isArray(list)) return undefined;
    const isCollection =
      value.type === undefined ? list[0]?.type === 'Feature' : value.type === 'FeatureCollection';
    return this.each !== undefined || isCollection ? list : undefined;
  }

  private take(end: number): boolean {
    const written = this.text.slice(0, end);
    const text = finite(written, (word, at) => this.noteNotFinite(word, at));
    try {
      const value = parseJson(text);
      if (this.place !== 'tail') this.emit(value, text);
    } catch (error) {
      const { offset, reason } = faultOf(text, error as Error);
      this.entries.push(
        new InputError(this.line + countNewlines(text.slice(0, offset)), `not valid JSON: ${reason}`),
      );
    }
    if (this.place === 'tail') this.place = 'top';
    this.consume(end);
    return true;
  }

  private noteNotFinite(word: string, at: number): void {
    if (this.notedNotFinite) return;
    this.notedNotFinite = true;
    const line = this.line + countNewlines(this.text.slice(0, at));
    this.note(`line ${line}: ${word} is not JSON, and is read as null, here and below`);
  }

  /** JSON's numbers have no spelling, so `1E10` and `10E9` are one key. */
  private noteRespeltKey(text: string): void {
    const written = this.numericKey?.exec(text)?.[1];
    if (written === undefined || String(Number(written)) === written) return;
    this.numericKey = undefined;
    this.note(
      `line ${this.line}: the key ${written} is the number ${Number(written)}; in quotes it stays as written`,
    );
  }

  private emit(value: unknown, text: string): void {
    const { line } = this;
    this.noteRespeltKey(text);
    const wrapped = this.place === 'top' ? this.eventsIn(value) : undefined;
    if (!wrapped && this.each !== undefined && this.place !== 'wrapped') {
      this.entries.push(
        new InputError(line, `expected a top-level object with an array named ${excerpt(this.each)}`),
      );
      return;
    }
    for (const event of wrapped ?? [value]) {
      const kind = Array.isArray(event) ? 'an array' : event === null ? 'null' : `a ${typeof event}`;
      this.entries.push(
        isRecord(event) ? { line, event } : new InputError(line, `an event is an object, not ${kind}`),
      );
    }
  }

  /** Brackets no longer pair up. Only outside an array does a later line show where to go on. */
  private broken(reason: string): boolean {
    const inner = countNewlines(this.text.slice(0, this.at));
    const error = new InputError(this.line, inner > 1 ? `${reason} (see line ${this.line + inner})` : reason);
    if (this.place === 'top') {
      this.entries.push(error);
      this.place = 'lost';
      this.consume(0);
    } else this.fatal = error;
    return true;
  }

  private findNextEvent(): boolean {
    const next = this.text.indexOf('\n{');
    this.consume(next >= 0 ? next + 1 : Math.max(0, this.text.length - 1));
    if (next >= 0) this.place = 'top';
    return next >= 0;
  }

  private consume(length: number): void {
    this.line += countNewlines(this.text.slice(0, length));
    this.text = this.text.slice(length);
    this.at = 0;
    this.depth = 0;
    this.inString = false;
    this.element = -1;
  }
}

/** The text with `null` for each number that is not finite. */
function finite(text: string, found?: (word: string, at: number) => void): string {
  if (!/NaN|Infinity/.test(text)) return text;
  return text.replace(STRING_OR_WORD, (token, word: string | undefined, at: number) => {
    if (word === undefined || !NOT_FINITE.test(word)) return token;
    found?.(word, at);
    return 'null';
  });
}

/** For a bare word, such as Python's `True`, the parser names one letter and no position. */
function faultOf(text: string, { message }: Error): { offset: number; reason: string } {
  const position = /position (\d+)/.exec(message)?.[1];
  if (/^(Unexpected token|No number after minus)/.test(message)) {
    for (const { 1: word, index } of text.matchAll(STRING_OR_WORD)) {
      if (word === undefined || ['true', 'false', 'null'].includes(word)) continue;
      return {
        offset: index,
        reason: `${excerpt(word)} is not a value; write null, or put text in double quotes`,
      };
    }
  }
  return {
    offset: Number(position ?? 0),
    reason: message.replace(/( in JSON)? at position .*|, (\.\.\.)?".*/s, ''),
  };
}
