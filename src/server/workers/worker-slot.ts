import { type ChildProcess, fork } from 'node:child_process';
import { backoff, systemClock } from '../../core/clock.js';
import type { Logger } from '../../core/logger.js';
import type { Signal } from '../../core/signal.js';
import { Watchdog } from '../../core/watchdog.js';
import type { Credentials } from '../credentials.js';
import type { PrimaryCalls, WorkerAssignment, WorkerCalls, WorkerState } from './calls.js';
import { NoAnswerError, ProcessChannel } from './channel.js';

const FIRST_RESTART_MS = 100;
const LONGEST_RESTART_MS = 30_000;
/** A process that takes longer to load, or its broker to start, is killed. */
const START_MS = 60_000;
/** After a process has lived this long, the back-off starts over. */
const STABLE_MS = 60_000;

const NO_BROKER: WorkerState = { ready: false, sockets: 0 };

export interface SlotContext {
  /** The module that a worker's process runs. */
  entry: URL;
  stallMs: number;
  log: Logger;
  /** Notified when a slot's phase or state changes. */
  changed: Signal;
  calls: Pick<PrimaryCalls, 'drained' | 'ready' | 'status' | 'metrics'>;
  /** A worker has failed in a way that another try would not mend. */
  cannotStart(error: Error): void;
}

/** The primary's record of one worker. It keeps a process running under that number until it is stopped. */
export class WorkerSlot {
  /** `waiting` is for an assignment. Only a `running` worker has a broker in the mesh, draining or not. */
  phase: 'down' | 'loading' | 'waiting' | 'starting' | 'running' | 'drained' = 'down';
  state = NO_BROKER;
  restarts = 0;
  hasBeenReady = false;
  /** It had a broker when it was stopped, and its process did not end with status 0. */
  failedToDrain = false;
  channel: ProcessChannel<PrimaryCalls, WorkerCalls> | undefined;
  private child: ChildProcess | undefined;
  private hasLoaded = false;
  private stopping = false;
  private crashesInRow = 0;
  private restartTimer: NodeJS.Timeout | undefined;
  private readonly watchdog = new Watchdog(systemClock);

  constructor(
    readonly worker: number,
    private readonly context: SlotContext,
  ) {}

  get pid(): number | undefined {
    return this.child?.pid;
  }

  get running(): boolean {
    return this.phase === 'running';
  }

  get ready(): boolean {
    return this.running && this.state.ready;
  }

  /** It has a broker, or is about to. */
  get assigned(): boolean {
    return this.running || this.phase === 'starting';
  }

  spawn(): void {
    const { entry, calls } = this.context;
    const spawnedAt = systemClock.now();
    const child = fork(entry, { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
    // Messages may still be read after the exit.
    const current = (): boolean => this.child === child;
    const ended = (cause: string, clean: boolean): void => {
      if (current()) this.ended(cause, clean, systemClock.now() - spawnedAt);
    };
    this.child = child;
    this.channel = new ProcessChannel<PrimaryCalls, WorkerCalls>(child, {
      ...calls,
      loaded: () => {
        this.hasLoaded = true;
        if (current()) this.enter('waiting');
      },
      update: (state) => {
        if (current()) this.update(state);
      },
      failed: (reason) => this.fail(new Error(reason)),
      drained: () => {
        if (current()) this.enter('drained');
        return calls.drained();
      },
    });
    child.on('exit', (status, signal) => ended(signal ?? `status ${status}`, status === 0));
    child.on('error', (error) => {
      // A process that could not be made has no exit.
      if (child.pid === undefined) ended(error.message, false);
    });
    this.enter('loading');
  }

  async start(assignment: WorkerAssignment): Promise<void> {
    const { child, channel } = this;
    this.enter('starting');
    try {
      await channel?.call('start', assignment);
    } catch (error) {
      if (!(error instanceof NoAnswerError)) this.fail(error as Error);
      child?.kill('SIGKILL');
      return;
    }
    if (this.child !== child || this.phase !== 'starting') return;
    this.enter('running');
  }

  update(state: WorkerState): void {
    this.state = state;
    this.hasBeenReady ||= state.ready;
    this.watchdog.feed();
    this.context.changed.notify();
  }

  reload(credentials: Credentials): void {
    if (!this.assigned) return;
    this.channel?.call('reload', credentials).catch(({ message }: Error) => {
      this.context.log.error({ worker: this.worker, cause: message }, 'a worker could not reload');
    });
  }

  /** Drains the broker if there is one, and starts no other. */
  stop(): void {
    this.stopping = true;
    clearTimeout(this.restartTimer);
    if (this.running) this.channel?.call('drain');
    else if (this.phase !== 'drained') this.child?.kill('SIGKILL');
  }

  kill(logLine?: string): void {
    if (this.child === undefined) return;
    if (logLine) this.context.log.error({ worker: this.worker, workerPid: this.pid }, logLine);
    this.child.kill('SIGKILL');
  }

  private fail(error: Error): void {
    if (!this.hasBeenReady) this.context.cannotStart(error);
    else this.context.log.error({ worker: this.worker, cause: error.message }, 'a worker could not start');
  }

  private ended(cause: string, clean: boolean, livedMs: number): void {
    const { worker, pid: workerPid } = this;
    const { log, cannotStart } = this.context;
    this.failedToDrain = this.stopping && !clean && (this.running || this.phase === 'drained');
    this.child = undefined;
    this.channel = undefined;
    this.state = NO_BROKER;
    this.enter('down');
    if (this.stopping) return;
    if (!this.hasLoaded) {
      cannotStart(new Error(`Worker ${worker} did not start (${cause}).`));
      return;
    }
    if (livedMs >= STABLE_MS) this.crashesInRow = 0;
    const delayMs = backoff(this.crashesInRow++, FIRST_RESTART_MS, LONGEST_RESTART_MS);
    log[clean ? 'warn' : 'error']({ worker, workerPid, cause, delayMs }, 'a worker has ended; restarting it');
    this.restartTimer = setTimeout(() => {
      this.restarts++;
      this.spawn();
    }, delayMs);
  }

  private enter(phase: WorkerSlot['phase']): void {
    this.phase = phase;
    const allowedMs = phase === 'running' ? this.context.stallMs : START_MS;
    if (phase === 'down' || phase === 'waiting') this.watchdog.stop();
    else this.watchdog.start(allowedMs, () => this.kill('killing a worker that has stalled'));
    this.context.changed.notify();
  }
}
