import type { IncomingMessage } from 'node:http';
import { RangecastError } from '../protocol/errors.js';
import { targetOf } from './request.js';
import { suggest } from './validation.js';

/** The stream that a request's path names, and its parameters. Each refusal names the parameter. */
export class StreamTarget {
  readonly stream: string;
  private readonly query: URLSearchParams;

  /**
   * @param prefix The path up to the stream's name.
   * @param parameters Those that the route takes, beside `token`.
   */
  constructor(request: IncomingMessage, prefix: string, parameters: readonly string[]) {
    const { path, query } = targetOf(request);
    const known = [...parameters, 'token'];
    for (const name of query.keys()) {
      if (known.includes(name)) continue;
      const message = `There is no parameter ${JSON.stringify(name.slice(0, 80))}. ${suggest(name, known)}`;
      throw new RangecastError('bad_message', message);
    }
    this.query = query;
    try {
      this.stream = decodeURIComponent(path.slice(prefix.length));
    } catch {
      throw new RangecastError('bad_message', 'The name of the stream is not percent-encoded UTF-8.');
    }
  }

  text(name: string): string | undefined {
    return this.query.get(name) ?? undefined;
  }

  required(name: string): string {
    const [text, second] = this.query.getAll(name);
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

function mustBe(name: string, what: string): RangecastError {
  return new RangecastError('bad_message', `The parameter "${name}" must be ${what}.`);
}
