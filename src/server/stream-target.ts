import type { IncomingMessage } from 'node:http';
import { checkUniqueKeys } from '../filter/refusal.js';
import { RangecastError } from '../protocol/errors.js';
import type { Warning } from '../protocol/messages.js';
import { targetOf } from './request.js';
import { suggest } from './validation.js';

export const STREAMS_PATH = '/streams/';

/** The stream that a request's path names, and its parameters. Each refusal names the parameter. */
export class StreamTarget {
  readonly stream: string;
  private readonly query: URLSearchParams;
  private readonly warnings: Warning[] = [];

  /**
   * @param prefix The path up to the stream's name.
   * @param parameters Those that the route takes, beside `token`.
   * @param repeats What becomes of a second value for a parameter that takes one.
   */
  constructor(
    request: IncomingMessage,
    prefix: string,
    parameters: readonly string[],
    private readonly repeats: 'refused' | 'ignored' = 'refused',
  ) {
    const { path, query } = targetOf(request);
    checkParameters(request, parameters);
    this.query = query;
    try {
      this.stream = decodeURIComponent(path.slice(prefix.length));
    } catch {
      throw new RangecastError('bad_message', 'The name of the stream is not percent-encoded UTF-8.');
    }
    if (path.endsWith('/')) {
      const message = `The slash at the end of the path is part of the name, so the stream is ${JSON.stringify(this.stream)}. If that is meant, write it as %2F.`;
      this.warnings.push({ code: 'trailing_slash', message });
    }
  }

  /** The warnings about the URL, and then these. Undefined if there are none. */
  warningsWith(others: readonly Warning[] = []): Warning[] | undefined {
    const all = [...this.warnings, ...others];
    return all.length > 0 ? all : undefined;
  }

  all(name: string): string[] {
    return this.query.getAll(name);
  }

  text(name: string): string | undefined {
    const [text, second] = this.all(name);
    if (second === undefined) return text;
    if (this.repeats === 'refused') throw mustBe(name, 'given once');
    this.warnings.push({ code: 'unused_option', message: `Only the first parameter "${name}" counts.` });
    return text;
  }

  /** Separated by commas. */
  list(name: string): string[] | undefined {
    return this.text(name)
      ?.split(',')
      .map((item) => item.trim());
  }

  json(name: string): unknown {
    const text = this.text(name);
    if (text === undefined) return undefined;
    let value: unknown;
    try {
      value = JSON.parse(text);
    } catch (error) {
      throw mustBe(name, `JSON (${(error as Error).message})`);
    }
    checkUniqueKeys(text);
    return value;
  }

  /** Milliseconds since 1970, or else text for the broker to read. */
  time(name: string): number | string | undefined {
    const text = this.text(name);
    return text !== undefined && /^\d+$/.test(text) ? Number(text) : text;
  }

  required(name: string): string {
    const [text, second] = this.all(name);
    if (text && second === undefined) return text;
    throw mustBe(name, `given once, as in ?${name}=…`);
  }

  number(name: string): number | undefined {
    const text = this.text(name);
    if (text === undefined) return undefined;
    if (text.trim() !== '' && Number.isFinite(Number(text))) return Number(text);
    throw mustBe(name, 'a number');
  }

  /** With no value, it is true. */
  flag(name: string): boolean | undefined {
    const text = this.text(name);
    if (text === undefined) return undefined;
    if (['', 'true', 'false'].includes(text)) return text !== 'false';
    throw mustBe(name, 'true or false');
  }
}

/** @param parameters Those that the route takes, beside `token`. */
export function checkParameters(request: IncomingMessage, parameters: readonly string[]): void {
  const known = [...parameters, 'token'];
  for (const name of targetOf(request).query.keys()) {
    if (known.includes(name)) continue;
    const message = `There is no parameter ${JSON.stringify(name.slice(0, 80))}. ${suggest(name, known)}`;
    throw new RangecastError('bad_message', message);
  }
}

function mustBe(name: string, what: string): RangecastError {
  return new RangecastError('bad_message', `The parameter "${name}" must be ${what}.`);
}
