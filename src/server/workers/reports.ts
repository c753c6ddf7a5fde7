import { AggregatorRegistry, Counter, Gauge } from 'prom-client';
import {
  type BrokerStatus,
  type Counters,
  type JournalStatus,
  mergeClientReports,
} from '../../protocol/status.js';
import { type BrokerName, sharedIdOf, workerName } from './names.js';
import type { WorkerSlot } from './worker-slot.js';

/** One that does not answer has no more than these members. */
interface WorkerStatus extends Partial<BrokerStatus> {
  id: string;
  url: string;
  ready: boolean;
  pid: number | undefined;
  restarts: number;
}

/** Asks every worker, and makes one status and one page of metrics of their answers. */
export class WorkerReports {
  /** What each worker's process last reported, and the sum of the last reports of those before it. */
  private readonly counters = new Map<
    WorkerSlot,
    { restarts: number; latest: Counters; earlier: Counters[] }
  >();

  constructor(
    private readonly shared: BrokerName,
    private readonly slots: readonly WorkerSlot[],
    private readonly timeoutMs: number,
  ) {}

  async status(ready: () => boolean): Promise<BrokerStatus & { workers: WorkerStatus[] }> {
    const answers = await Promise.all(this.slots.map((slot) => this.statusOf(slot)));
    const statuses = answers.filter((status) => status !== undefined);
    if (statuses.length === 0) throw new Error('No worker has reported its status in time.');
    const outside = (links: 'neighbors' | 'shortcuts'): BrokerStatus['neighbors'] =>
      distinct(
        statuses.flatMap((status) => status[links]).filter((peer) => sharedIdOf(peer) !== this.shared.id),
      );
    return {
      ...statuses[0],
      ...this.shared,
      ready: ready(),
      neighbors: outside('neighbors'),
      shortcuts: outside('shortcuts'),
      lost: distinct(statuses.flatMap(({ lost }) => lost)),
      clockSkew: statuses.map(({ clockSkew }) => clockSkew).sort((a, b) => Math.abs(b) - Math.abs(a))[0],
      load: Math.max(...statuses.map(({ load }) => load)),
      journal: worstOf(statuses.flatMap(({ journal }) => journal ?? [])),
      clients: mergeClientReports(statuses.map(({ clients }) => clients)),
      counters: sumOf([...this.counters.values()].flatMap(({ latest, earlier }) => [latest, ...earlier])),
      memory: sumOf(statuses.map(({ memory }) => memory)),
      gauges: sumOf(statuses.map(({ gauges }) => gauges)),
      workers: this.slots.map(({ worker, pid, restarts }, i) => ({
        ...workerName(this.shared, worker),
        ready: false,
        pid,
        restarts,
        ...answers[i],
      })),
    };
  }

  /** Each worker has labelled its own series, so none is added to another. */
  async metrics(): Promise<string> {
    const answers = await Promise.all(this.slots.map((slot) => this.ask(slot, 'metrics')));
    const registry = AggregatorRegistry.aggregate(answers.filter((metrics) => metrics !== undefined));
    const common = { labelNames: ['worker'], registers: [registry] };
    const up = new Gauge({ ...common, name: 'rangecast_worker_up', help: '1 if the worker has answered' });
    const restarts = new Counter({
      ...common,
      name: 'rangecast_worker_restarts_total',
      help: 'Times that the worker was started again',
    });
    for (const [i, slot] of this.slots.entries()) {
      up.set({ worker: slot.worker }, Number(answers[i] !== undefined));
      restarts.inc({ worker: slot.worker }, slot.restarts);
    }
    return registry.metrics();
  }

  /** Keeps the counters, so that the totals do not fall when the worker ends. */
  private async statusOf(slot: WorkerSlot): Promise<BrokerStatus | undefined> {
    const { restarts } = slot;
    const status = await this.ask(slot, 'status');
    if (status === undefined) return undefined;
    const known = this.counters.get(slot);
    const replaced = known !== undefined && known.restarts !== restarts;
    const earlier = replaced ? [sumOf([known.latest, ...known.earlier])] : (known?.earlier ?? []);
    this.counters.set(slot, { restarts, latest: status.counters, earlier });
    return status;
  }

  private ask(slot: WorkerSlot, what: 'status'): Promise<BrokerStatus | undefined>;
  private ask(slot: WorkerSlot, what: 'metrics'): Promise<object[] | undefined>;
  private async ask(slot: WorkerSlot, what: 'status' | 'metrics'): Promise<unknown> {
    if (!slot.running && slot.phase !== 'drained') return undefined;
    return slot.channel?.call(what, undefined, { timeoutMs: this.timeoutMs }).catch(() => undefined);
  }
}

function distinct<Broker extends BrokerName>(brokers: Broker[]): Broker[] {
  return [...new Map(brokers.map((broker) => [broker.id, broker])).values()];
}

function sumOf<Figures extends Record<keyof Figures, number>>(all: Figures[]): Figures {
  const names = Object.keys(all[0]) as (keyof Figures)[];
  const totals = names.map((name) => [name, all.reduce((sum, figures) => sum + figures[name], 0)]);
  return Object.fromEntries(totals);
}

/** The workers share one journal, so each sees the same losses. */
function worstOf(journals: JournalStatus[]): JournalStatus | undefined {
  if (journals.length === 0) return undefined;
  return {
    ...(journals.find(({ writable }) => !writable) ?? journals[0]),
    losses: Math.max(...journals.map(({ losses }) => losses)),
    delay: Math.max(...journals.map(({ delay }) => delay)),
    sharedWith: journals.find(({ sharedWith }) => sharedWith)?.sharedWith,
  };
}
