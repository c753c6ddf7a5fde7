import type { RangecastError } from '../protocol/errors.js';
import { badFilter, show } from './refusal.js';

export interface Token {
  /** A `word` is a bare attribute or a keyword. `quoted` is text in any of the three quotes. */
  readonly kind: 'time' | 'number' | 'word' | 'quoted' | 'symbol' | 'end';
  /** For `quoted`, without its quotes. */
  readonly text: string;
  /** From 1. */
  readonly column: number;
}

const SPACE = /\s*/y;
/** A third of the tokens of a long outline, so no pattern is tried for these. */
const PUNCTUATION = new Set('(),');
const PATTERNS = [
  [
    'time',
    /(?:\d{4}-\d\d-\d\d|\d{8}(?=T\d))(?:(?:T| (?=\d\d:))[\d:.]+(?: ?(?:Z|UTC|GMT)\b| ?[+-]\d\d(?::?\d\d)?|Z)?)?/iy,
  ],
  ['number', /[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?(?![\p{L}\p{N}_.])/iuy],
  ['word', /[\p{L}_$@][\p{L}\p{M}\p{N}_$@.-]{0,1024}/uy],
  ['symbol', /<=|>=|<>|!=|==|[<>=]/y],
] as const;

/** A slice of a string keeps all of it alive, and a filter may hold a short name from a very long text. */
function detached(slice: string): string {
  return ` ${slice}`.slice(1);
}

/** Splits the text form into tokens, one at a time. */
export class Tokenizer {
  next: Token;
  private offset = 0;

  constructor(private readonly input: string) {
    this.next = this.scan();
  }

  take(): Token {
    const token = this.next;
    this.next = this.scan();
    return token;
  }

  /** Takes the next token if it is this symbol, or this keyword in any case. */
  accept(text: string): boolean {
    const { kind } = this.next;
    const found = (kind === 'word' || kind === 'symbol') && this.next.text.toLowerCase() === text;
    if (found) this.take();
    return found;
  }

  expect(text: string): void {
    if (!this.accept(text)) throw this.unexpected(`"${text}"`);
  }

  /** Whether the text from the next token on starts with a match of this sticky pattern. */
  lookingAt(pattern: RegExp): boolean {
    pattern.lastIndex = this.next.column - 1;
    return pattern.test(this.input);
  }

  unexpected(expected: string): RangecastError {
    const found = this.next.kind === 'end' ? 'the end of the filter' : show(this.next.text);
    return badFilter(`At column ${this.next.column}: expected ${expected}, but found ${found}.`);
  }

  private scan(): Token {
    if (!PUNCTUATION.has(this.input[this.offset])) this.consume(SPACE);
    const column = this.offset + 1;
    const first = this.input.charAt(this.offset);
    if (first === '') return { kind: 'end', text: '', column };
    if (PUNCTUATION.has(first)) {
      this.offset++;
      return { kind: 'symbol', text: first, column };
    }
    if ('\'"`'.includes(first)) return { kind: 'quoted', text: detached(this.scanQuoted(first)), column };
    for (const [kind, pattern] of PATTERNS) {
      if (!this.consume(pattern)) continue;
      const text = this.input.slice(column - 1, this.offset);
      return { kind, text: kind === 'number' ? text : detached(text), column };
    }
    const found = show(this.input.slice(this.offset, this.offset + 12));
    throw badFilter(`At column ${column}: cannot read ${found}. Put unusual names and text in quotes.`);
  }

  private consume(pattern: RegExp): boolean {
    pattern.lastIndex = this.offset;
    const found = pattern.test(this.input);
    if (found) this.offset = pattern.lastIndex;
    return found;
  }

  /** As in SQL, a doubled quote stands for itself. */
  private scanQuoted(quote: string): string {
    const start = this.offset + 1;
    let end = this.input.indexOf(quote, start);
    while (end >= 0 && this.input[end + 1] === quote) end = this.input.indexOf(quote, end + 2);
    if (end < 0) throw badFilter(`At column ${start}: the quote ${quote} is never closed.`);
    this.offset = end + 1;
    return this.input.slice(start, end).replaceAll(quote + quote, quote);
  }
}
