/** A worker's process: one broker, which gets its settings and its sockets from the primary. */

import type { Socket } from 'node:net';
import { coalesced, systemClock } from '../../core/clock.js';
import { Deferred } from '../../core/deferred.js';
import type { Logger } from '../../core/logger.js';
import type { BrokerStatus } from '../../protocol/status.js';
import { type Credentials, credentialsOf } from '../credentials.js';
import { tuneHeapGrowth } from '../heap-growth.js';
import { type BrokerParts, launchBroker, type SharedPort } from '../launch-broker.js';
import { readSettings, type Settings } from '../settings.js';
import type { RunningBroker } from '../start-broker.js';
import type { PrimaryCalls, WorkerAssignment, WorkerCalls, WorkerState } from './calls.js';
import { ProcessChannel } from './channel.js';
import { LINK_HOST } from './link-relay.js';
import { workerName } from './names.js';
import { WorkerPort } from './worker-port.js';

/** Heartbeats to the primary within the `workerStall` timer. */
const BEATS_PER_STALL = 10;

type LogOpener = (level: string, fields: object) => Promise<Logger>;

export function runWorker(openLog: LogOpener): void {
  // With the primary gone, nobody would pass it a socket or stop it.
  process.on('disconnect', () => process.exit(1));
  if (!process.connected) process.exit(1);
  const worker = new WorkerBroker(openLog);
  // A terminal or a supervisor may signal every process at once, so a repeat does not hurry a worker.
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => worker.drain());
  // The primary reads the files, so that all workers get the same.
  process.on('SIGHUP', () => {});
}

class WorkerBroker implements WorkerCalls {
  private readonly primary = new ProcessChannel<WorkerCalls, PrimaryCalls>(process, this);
  private readonly updateSoon = coalesced(systemClock, () => this.primary.call('update', this.state));
  /** The primary makes no other call but `reload` until `start` has set these. */
  private parts!: BrokerParts;
  private port!: WorkerPort;
  private running: RunningBroker | undefined;
  private readonly started = new Deferred<RunningBroker>();
  private draining = false;

  constructor(private readonly openLog: LogOpener) {
    this.primary.call('loaded');
  }

  async start(assignment: WorkerAssignment): Promise<void> {
    const { options, logLevel, worker, shared } = assignment;
    // As a zone, a machine keeps copies of its values on others, and gets each event once.
    const zone = options.zone ?? shared.id;
    const settings = readSettings(
      { ...options, zone, log: await this.openLog(logLevel, { worker }) },
      assignment.linkPorts.length,
    );
    this.running = await launchBroker(settings, this.sharedPort(assignment, settings));
    this.started.resolve(this.running);
    tuneHeapGrowth();
    setInterval(this.updateSoon, settings.timers.workerStall / BEATS_PER_STALL);
    this.reportReadiness();
    this.running.ready().catch(async ({ message }: Error) => {
      if (this.draining) return;
      await this.primary.call('failed', message);
      this.drain();
    });
  }

  take(port: 'shared' | 'link', socket?: Socket): WorkerState {
    if (socket) this.port.take(port, socket.once('close', this.updateSoon));
    return this.state;
  }

  status(): BrokerStatus {
    return this.parts.broker.status();
  }

  metrics(): Promise<object[]> {
    return this.parts.metrics.getMetricsAsJSON();
  }

  async reload(credentials: Credentials): Promise<void> {
    // A running broker must not wait, or the next socket might get the old certificate.
    (this.running ?? (await this.started.promise)).reload(credentialsOf(credentials));
  }

  drain(): void {
    this.draining = true;
    const closed = this.running?.close() ?? Promise.resolve();
    // The last lines of the log may still be on their way into a pipe.
    closed.then(() => process.stderr.write('', () => process.exit(0)));
  }

  private get state(): WorkerState {
    return { ready: this.parts.broker.ready, sockets: this.port.sockets };
  }

  private reportReadiness(): void {
    const { broker } = this.parts;
    const { ready } = broker;
    this.updateSoon();
    broker.context.stateChanged.when(
      () => broker.ready !== ready,
      () => this.reportReadiness(),
    );
  }

  private sharedPort(assignment: WorkerAssignment, settings: Settings): SharedPort {
    const { worker, shared, port, linkPorts } = assignment;
    const { primary } = this;
    const direct = new Map(
      linkPorts.map((linkPort, i) => [workerName(shared, i + 1).url, `ws://${LINK_HOST}:${linkPort}`]),
    );
    return {
      ...workerName(shared, worker),
      port,
      route: (url) => direct.get(url) ?? url,
      monitor: {
        ready: () => primary.call('ready'),
        status: () => primary.call('status'),
        metrics: () => primary.call('metrics'),
      },
      attach: (parts) => {
        parts.metrics.setDefaultLabels({ worker });
        this.parts = parts;
        this.port = new WorkerPort(assignment, settings, parts);
      },
      drained: () => primary.call('drained'),
    };
  }
}
