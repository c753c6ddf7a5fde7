import type { MeshContext } from '../overlay/context.js';
import type { Point } from '../overlay/peer.js';
import { ScatterGather } from '../overlay/scatter-gather.js';
import { type ClientReport, type JournalStatus, mergeClientReports } from '../protocol/status.js';
import type { TreeTable } from '../routing/tree-table.js';
import { isInternal } from './grant.js';

/** Trees, and streams, that one broker lists in a survey. */
const MAX_TREES = 256;

/** One broker's part of the picture on the dashboard. */
export interface BrokerSurvey {
  id: string;
  url: string;
  position: Point;
  neighbors: string[];
  /** `received` and `wasted` are running totals of the events from the parent. */
  trees: {
    source: string;
    stream: string;
    origin: string;
    parent?: string;
    received: number;
    wasted: number;
  }[];
  /** The streams to which its live sources have brought the most events, with those running totals. */
  published: [stream: string, events: number][];
  /** It lists only those that are among the worst of the whole mesh. */
  clients: ClientReport;
  journal?: JournalStatus;
}

/** Asks every broker for its links, trees, clients and journal. */
export function surveyor(
  context: MeshContext,
  table: TreeTable,
  health: () => Pick<BrokerSurvey, 'clients' | 'journal'>,
): (done: (brokers: BrokerSurvey[]) => void) => void {
  const describe = (): BrokerSurvey => {
    const { self, neighbors } = context.mesh;
    const all = [...table.trees.values()].filter(({ info }) => !isInternal(info.stream));
    const published = new Map<string, number>();
    for (const { info, position } of all)
      if (info.origin.id === self.id)
        published.set(info.stream, position + (published.get(info.stream) ?? 0));
    const trees = all
      .sort((a, b) => (a.info.id < b.info.id ? -1 : 1))
      .slice(0, MAX_TREES)
      .map(({ info, uplink, received, wasted }) => ({
        source: info.id,
        stream: info.stream,
        origin: info.origin.id,
        parent: uplink?.parent?.id,
        received,
        wasted,
      }));
    return {
      id: self.id,
      url: self.url,
      position: self.position,
      neighbors: neighbors.map(({ id }) => id),
      trees,
      published: [...published].sort((a, b) => b[1] - a[1]).slice(0, MAX_TREES),
      ...health(),
    };
  };
  const gather = new ScatterGather<null, BrokerSurvey[]>(context, 'survey', {
    answer: (_request, done) => done([describe()]),
    merge: (_request, answers) => withWorstClients(answers.flat()),
  });
  return (done) => gather.ask(null, done);
}

function withWorstClients(brokers: BrokerSurvey[]): BrokerSurvey[] {
  const kept = new Set(mergeClientReports(brokers.map(({ clients }) => clients)).worst);
  return brokers.map(({ clients, ...rest }) => ({
    ...rest,
    clients: { ...clients, worst: clients.worst.filter((client) => kept.has(client)) },
  }));
}
