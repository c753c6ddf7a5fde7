/** The process that `rangecast serve --workers` starts as. It runs no broker, and no event passes through it. */

import { randomId, systemClock } from '../../core/clock.js';
import { Signal } from '../../core/signal.js';
import { type Credentials, credentialsOf, renewCredentials } from '../credentials.js';
import { type BrokerOptions, MAX_INT32, readSettings, type Settings, warnOfExposure } from '../settings.js';
import type { WorkerAssignment } from './calls.js';
import { SocketDispatcher } from './dispatcher.js';
import { checkSharedId, workerName } from './names.js';
import { WorkerReports } from './reports.js';
import { type SlotContext, WorkerSlot } from './worker-slot.js';

/** A worker joins through this many of the others, in case one fails just then. */
const JOIN_WORKERS = 3;
/** What a worker gets to exit in, beyond its `drain` and `linger` timers. */
const EXIT_MS = 2000;

export interface PrimaryOptions {
  workers: number;
  /** A module that calls `runWorker`. */
  entry: URL;
  logLevel: string;
}

export class Primary {
  readonly id: string;
  url = '';
  port = 0;
  private settings: Settings;
  private readonly changed = new Signal(systemClock);
  private readonly slots: WorkerSlot[];
  private readonly dispatcher: SocketDispatcher;
  private reports!: WorkerReports;
  private assignment!: Omit<WorkerAssignment, 'worker'>;
  private failure: Error | undefined;
  private closing: Promise<void> | undefined;

  private constructor(options: BrokerOptions, { workers, entry }: PrimaryOptions) {
    this.settings = readSettings(options);
    const { id, timers, log } = this.settings;
    checkSharedId(id);
    this.id = id ?? randomId(Math.random);
    const context: SlotContext = {
      entry,
      stallMs: timers.workerStall,
      log,
      changed: this.changed,
      calls: {
        drained: () => this.changed.until(() => !this.closing || !this.slots.some(({ running }) => running)),
        ready: () => this.isReady,
        status: () => this.reports.status(() => this.isReady),
        metrics: () => this.reports.metrics(),
      },
      cannotStart: (error) => {
        if (!this.closing) this.failure = error;
        this.stop();
      },
    };
    this.slots = Array.from({ length: workers }, (_, i) => new WorkerSlot(i + 1, context));
    this.dispatcher = new SocketDispatcher(this.settings, this.slots, this.changed);
  }

  /** Resolves once a worker answers on the port. It fails as `startBroker` does. */
  static async start(options: BrokerOptions, primaryOptions: PrimaryOptions): Promise<Primary> {
    const primary = new Primary(options, primaryOptions);
    await primary.listen(options, primaryOptions.logLevel);
    await primary.until(() => primary.slots.some(({ running }) => running));
    return primary;
  }

  /** Rejects, once every worker has gone, if one could not start. */
  ready(): Promise<void> {
    return this.until(() => this.isReady);
  }

  /** Checks the credentials once for all workers, and keeps them for those that start later. */
  reload(credentials: Credentials): void {
    this.settings = renewCredentials(this.settings, credentials);
    const all = credentialsOf(this.settings);
    Object.assign(this.assignment.options, all);
    for (const slot of this.slots) slot.reload(all);
  }

  /** Drains all workers at once, so that none hands its values to another. Rejects if one fails to. */
  async close(): Promise<void> {
    await this.stop();
    const failed = this.slots.filter(({ failedToDrain }) => failedToDrain).map(({ worker }) => worker);
    if (failed.length > 0)
      throw new Error(`Not every worker has drained. These have not: ${failed.join(', ')}.`);
  }

  /** A rolling upgrade must wait for all workers, but the restart of one must not take the rest out of service. */
  private get isReady(): boolean {
    const { slots, closing } = this;
    return !closing && slots.every(({ hasBeenReady }) => hasBeenReady) && slots.some(({ ready }) => ready);
  }

  private async until(condition: () => boolean): Promise<void> {
    await this.changed.until(() => this.closing !== undefined || condition());
    if (this.closing === undefined) return;
    await this.closing;
    if (this.failure) throw this.failure;
  }

  private async listen({ log: _log, ...options }: BrokerOptions, logLevel: string): Promise<void> {
    const { id, settings, slots } = this;
    const { url: listening, port, linkPorts } = await this.dispatcher.listen();
    const url = settings.advertise ?? listening;
    this.url = url;
    this.port = port;
    this.assignment = { shared: { id, url }, port, linkPorts, options, logLevel };
    this.reports = new WorkerReports({ id, url }, slots, settings.timers.request);
    settings.log.info({ id, url, listening, join: settings.join, workers: slots.length }, 'listening');
    warnOfExposure(settings);
    // A worker exits when its channel closes, but a frozen one would not.
    process.once('exit', () => {
      for (const slot of slots) slot.kill();
    });
    for (const slot of slots) slot.spawn();
    this.assignWaiting();
  }

  /**
   * One worker starts alone, and the others once it is ready. Workers that started together would find each
   * other, and pass for the whole mesh before any had reached a join address.
   */
  private readonly assignWaiting = (): void => {
    if (this.closing) return;
    const { slots, assignment } = this;
    const ready = slots.filter((slot) => slot.ready).slice(0, JOIN_WORKERS);
    const join = [
      ...this.settings.join.filter((url) => url !== this.url),
      ...ready.map(({ worker }) => workerName(assignment.shared, worker).url),
    ];
    for (const slot of slots) {
      if (slot.phase !== 'waiting' || (ready.length === 0 && slots.some(({ assigned }) => assigned)))
        continue;
      // The worker that starts alone stands for the machine at the head of the join list, and so may start the mesh.
      const heads = ready.length === 0 && this.settings.join[0] === this.url;
      const own = heads ? [workerName(assignment.shared, slot.worker).url] : [];
      const options = { ...assignment.options, join: [...own, ...join] };
      slot.start({ ...assignment, worker: slot.worker, options });
    }
    this.changed.wait(this.assignWaiting);
  };

  private stop(): Promise<void> {
    this.closing ??= this.stopWorkers();
    this.changed.notify();
    return this.closing;
  }

  /** The port stays open while any worker drains: other brokers dial it for replay. */
  private async stopWorkers(): Promise<void> {
    const { slots, changed } = this;
    const { timers, log } = this.settings;
    const overdue = setTimeout(
      () => {
        for (const slot of slots) slot.kill('killing a worker that has not drained in time');
      },
      Math.min(MAX_INT32, timers.drain + timers.linger + EXIT_MS),
    );
    for (const slot of slots) slot.stop();
    await changed.until(() => !slots.some(({ running }) => running));
    this.dispatcher.close();
    await changed.until(() => slots.every(({ phase }) => phase === 'down'));
    clearTimeout(overdue);
    log.info({ id: this.id }, 'stopped');
  }
}
