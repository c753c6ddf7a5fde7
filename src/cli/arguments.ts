/** Parsers for the values of flags. What they refuse is wrong usage, found before connecting. */

import { Argument, type Command, InvalidArgumentError } from 'commander';
import type { Filter } from '../filter/box.js';
import { parseFilter } from '../filter/parse.js';
import { parseDuration } from '../server/quantities.js';

export function wrongUsage(command: Command, message: string): never {
  return command.error(message, { exitCode: 2 });
}

export function streamArgument(): Argument {
  return new Argument('<STREAM>', 'the name of the stream').argParser((name) => {
    if (name === '') throw new InvalidArgumentError('A stream needs a name.');
    return name;
  });
}

export function filterArgument(): Argument {
  return new Argument('[FILTER]', 'text or JSON, quoted as one argument; without it, everything');
}

export function checkFilter(command: Command, text: string | undefined): Filter {
  try {
    return parseFilter(text);
  } catch (error) {
    return wrongUsage(command, `bad filter: ${(error as Error).message}`);
  }
}

/** For a filter that must not be blank, as it is when a script's variable is unset. */
export function checkConditions(command: Command, text: string): void {
  if (text.trim() === '') wrongUsage(command, 'a filter is empty. For every value, use {}');
  checkFilter(command, text);
}

function numberParser(expected: string, accepts: (value: number) => boolean): (text: string) => number {
  return (text) => {
    const value = text.trim() === '' ? Number.NaN : Number(text);
    if (Number.isFinite(value) && accepts(value)) return value;
    throw new InvalidArgumentError(`Expected ${expected}.`);
  };
}

export const anyNumber = numberParser('a number', () => true);
export const positive = numberParser('a number above 0', (value) => value > 0);
export const notNegative = numberParser('a number, 0 or more', (value) => value >= 0);
export const wholeNumber = numberParser(
  'a whole number above 0',
  (value) => Number.isInteger(value) && value > 0,
);
export const wholeNumberUpTo = (most: number): ((text: string) => number) =>
  numberParser(
    `a whole number from 1 to ${most}`,
    (value) => Number.isInteger(value) && value > 0 && value <= most,
  );
export const portNumber = numberParser('a port, from 0 to 65535', (value) => value === (value & 0xffff));

/** In milliseconds. A bare number is seconds. */
export function duration(text: string): number {
  const ms = parseDuration(text, 's');
  if (ms > 0) return ms;
  throw new InvalidArgumentError('Expected a time such as 30, 90s, 15m or 12h.');
}

/** For a flag that may be repeated. */
export function collect(next: string, given: string[] = []): string[] {
  return [...given, next];
}

/** `a,b`. A repeated flag adds to it. */
export function attributeList(text: string, given: string[] = []): string[] {
  const names = text.split(',').map((name) => name.trim());
  if (names.includes('')) throw new InvalidArgumentError('Expected attributes, separated by commas.');
  return [...given, ...names];
}

/** One number, or `a=1,b=2`. */
export function margin(text: string): number | Record<string, number> {
  return text.includes('=') ? pairs(notNegative)(text) : notNegative(text);
}

/** `a=1,b=2`, in the order given. */
export function pairs<T>(parseValue: (text: string) => T): (text: string) => Record<string, T> {
  return (text) => {
    const entries = text.split(',').map((pair): [string, T] => {
      const [, name, value] = /^\s*(\S.*?)\s*=\s*([^=]*?)\s*$/.exec(pair) ?? [];
      if (name === undefined) throw new InvalidArgumentError('Expected ATTR=VALUE, separated by commas.');
      return [name, parseValue(value)];
    });
    const record = Object.fromEntries(entries);
    if (Object.keys(record).length < entries.length)
      throw new InvalidArgumentError('An attribute is named twice.');
    return record;
  };
}
