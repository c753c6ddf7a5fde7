/** Runs the command line as child processes. No test framework is imported, so benchmarks use it too. */

import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** The command: compiled under Vitest, and otherwise from its source. */
export const MAIN =
  process.env.COMPILED_MAIN ?? fileURLToPath(new URL('../../src/cli/main.ts', import.meta.url));
const ORPHAN_GUARD = new URL('./orphan-guard.mjs', import.meta.url).href;
const WAIT_MS = 45_000;

export interface RunOptions {
  /** Written to standard input, which is then closed. Without it, `startCli` leaves the input open. */
  input?: string | Buffer;
  env?: Record<string, string>;
  /** Without the TypeScript loader. */
  plain?: boolean;
  /** Another program in place of Node. */
  program?: string;
}

export interface Outcome {
  /** Null if a signal ended the process. */
  status: number | null;
  stdout: string;
  stderr: string;
}

const running = new Set<NodeProcess>();
process.on('exit', () => {
  for (const child of running) child.signal('SIGKILL');
});

/** Kills every process that is still running. Call it from `afterEach` or `afterAll`. */
export async function stopProcesses(): Promise<void> {
  await Promise.all([...running].map((child) => child.stop('SIGKILL')));
}

/** Node, with TypeScript loaded for all but a compiled command. It ends by itself if its parent dies. */
export class NodeProcess {
  readonly child: ChildProcessWithoutNullStreams;
  readonly exited: Promise<Outcome>;
  stdout = '';
  stderr = '';

  constructor(args: string[], { input, env, plain, program }: RunOptions = {}) {
    // The developer's own settings must not point a test at their mesh.
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('RANGECAST_'));
    const loader = plain || /dist.cli.main\.js$/.test(args[0]) ? [] : ['--import', 'tsx'];
    const flags = program === undefined ? ['--import', ORPHAN_GUARD, ...loader] : [];
    this.child = spawn(program ?? process.execPath, [...flags, ...args], {
      cwd: ROOT,
      env: { ...Object.fromEntries(inherited), ...env },
    });
    running.add(this);
    this.child.stdout.setEncoding('utf8').on('data', (text) => {
      this.stdout += text;
    });
    this.child.stderr.setEncoding('utf8').on('data', (text) => {
      this.stderr += text;
    });
    // A command may well exit before it has read all its input.
    this.child.stdin.on('error', () => {});
    if (input !== undefined) this.child.stdin.end(input);
    this.exited = new Promise((resolve) => {
      this.child.on('close', (status) => {
        running.delete(this);
        resolve({ status, stdout: this.stdout, stderr: this.stderr });
      });
    });
  }

  /** Resolves with the first match in the output. Rejects, with the output, if none comes. */
  waitFor(stream: 'stdout' | 'stderr', pattern: RegExp): Promise<RegExpExecArray> {
    return this.until(`${pattern} on ${stream}`, () => pattern.exec(this[stream]));
  }

  /** Polls until `probe` gives something, for as long as the process lives. */
  async until<T>(what: string, probe: () => T | Promise<T>): Promise<NonNullable<T>> {
    for (const deadline = Date.now() + WAIT_MS; ; await sleep(20)) {
      const alive = running.has(this);
      const found = await probe();
      if (found) return found;
      if (!alive || Date.now() > deadline) {
        const output = `stdout: ${this.stdout.slice(-2000)}\nstderr: ${this.stderr.slice(-2000)}`;
        throw new Error(`${alive ? 'Timed out' : 'The process ended while'} waiting for ${what}\n${output}`);
      }
    }
  }

  signal(signal: NodeJS.Signals): void {
    this.child.kill(signal);
  }

  stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<Outcome> {
    this.signal(signal);
    // A stopped process acts on the signal only once it runs again.
    this.signal('SIGCONT');
    return this.exited;
  }
}

export function startCli(args: string[], options?: RunOptions): NodeProcess {
  return new NodeProcess([MAIN, ...args], options);
}

export function runCli(args: string[], options?: RunOptions): Promise<Outcome> {
  return startCli(args, { input: '', ...options }).exited;
}

export function jsonLines(text: string) {
  return text.split('\n').flatMap((line) => (line ? [JSON.parse(line)] : []));
}

export interface BrokerOptions {
  env?: Record<string, string>;
  /** The command line of another version. */
  main?: string;
  /** False to resolve once the broker listens, without waiting for `/readyz`. */
  ready?: boolean;
}

/** `rangecast serve` on a free port. */
export class BrokerProcess {
  private constructor(
    public process: NodeProcess,
    readonly url: string,
    private readonly flags: string[],
    private readonly options: BrokerOptions,
  ) {}

  static async start(flags: string[] = [], options: BrokerOptions = {}): Promise<BrokerProcess> {
    const process = new NodeProcess([options.main ?? MAIN, 'serve', '--port', '0', ...flags], options);
    const broker = new BrokerProcess(process, await listeningUrl(process), flags, options);
    if (options.ready !== false) await broker.ready();
    return broker;
  }

  get httpUrl(): string {
    return this.url.replace(/^ws/, 'http').replace(/\/$/, '');
  }

  async ready(): Promise<void> {
    const isReady = async () => {
      const response = await fetch(`${this.httpUrl}/readyz`, { signal: AbortSignal.timeout(5000) });
      await response.text();
      return response.ok;
    };
    await this.process.until('/readyz', () => isReady().catch(() => false));
  }

  async status() {
    return (await fetch(`${this.httpUrl}/status`)).json();
  }

  signal(signal: NodeJS.Signals): void {
    this.process.signal(signal);
  }

  stop(signal?: NodeJS.Signals): Promise<Outcome> {
    return this.process.stop(signal);
  }

  /** Stops the broker if it still runs, and starts it again on the same port. */
  async restart(signal: NodeJS.Signals = 'SIGTERM', flags = this.flags): Promise<void> {
    await this.stop(signal);
    this.process = startCli(['serve', ...flags, '--port', new URL(this.url).port], this.options);
    await listeningUrl(this.process);
    if (this.options.ready !== false) await this.ready();
  }
}

async function listeningUrl(process: NodeProcess): Promise<string> {
  const [line] = await process.waitFor('stdout', /^\{.*"url".*\n/m);
  return JSON.parse(line).url;
}
