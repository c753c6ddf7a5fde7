/** Results as JSON lines on standard output, and everything else on standard error. */

import type { Logger } from '../core/logger.js';
import { stringifyJson } from '../protocol/json.js';

/** In characters. Lines are gathered up to this, because a write for each would limit throughput. */
const WRITE_LENGTH = 64 * 1024;
const PROGRESS_MS = 200;
const CLEAR_LINE = '\r\x1b[K';

let progressShown = false;

/** One line in which a file's or a publisher's text cannot drive the terminal. */
export function printable(text: string): string {
  return text
    .replace(/\s*\n\s*/g, ' ')
    .replace(/\p{Cc}/gu, (char) => `\\x${char.charCodeAt(0).toString(16).padStart(2, '0')}`);
}

export function say(message: string): void {
  showProgress('');
  process.stderr.write(`${printable(message)}\n`);
}

/** Rewrites the last line of a terminal, and does nothing elsewhere. Empty text clears it. */
function showProgress(text: string): void {
  if (!process.stderr.isTTY || !(text || progressShown)) return;
  process.stderr.write(CLEAR_LINE + text);
  progressShown = text !== '';
}

/** Keeps a line of progress up to date on a terminal, and clears it when the job ends. */
export function withProgress<T>(line: () => string, job: Promise<T>): Promise<T> {
  const timer = setInterval(() => showProgress(line()), PROGRESS_MS);
  return job.finally(() => {
    clearInterval(timer);
    showProgress('');
  });
}

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'];

/**
 * The JSON log of a long-running command, with `fields` in every line. `pino` is loaded here, so that other
 * commands do not wait for it.
 */
export async function openLog(level: string, fields: object = {}): Promise<Logger> {
  const { pino } = await import('pino');
  return pino<never>(
    { level, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (label) => ({ level: label }) } },
    process.stderr,
  ).child<never>(fields);
}

export function plural(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

export class ResultWriter {
  private lines = '';
  private written: Promise<void> = Promise.resolve();

  /** `onFailure` is called for a failed write, since nobody may be awaiting it. */
  constructor(private readonly onFailure: (error: Error) => void = () => {}) {}

  /** The line goes out by the end of the tick. A loop awaits what this returns, for backpressure. */
  print(result: unknown): Promise<void> | undefined {
    if (this.lines === '') setImmediate(() => this.flush());
    this.lines += `${stringifyJson(result)}\n`;
    return this.lines.length >= WRITE_LENGTH ? this.flush() : undefined;
  }

  /** Resolves when all that was printed has been written. */
  flush(): Promise<void> {
    const { lines } = this;
    if (lines === '') return this.written;
    this.lines = '';
    const write = new Promise<void>((resolve, reject) => {
      process.stdout.write(lines, (error) => (error ? reject(error) : resolve()));
    });
    // Once a write has failed, no later flush may report success.
    this.written = Promise.all([this.written, write]).then(() => {});
    this.written.catch(this.onFailure);
    return this.written;
  }
}

export async function printResults(results: Iterable<unknown>): Promise<void> {
  const output = new ResultWriter();
  for (const result of results) await output.print(result);
  await output.flush();
}
