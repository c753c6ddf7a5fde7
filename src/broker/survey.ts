import type { MeshContext } from '../overlay/context.js';
import type { Point } from '../overlay/peer.js';
import { ScatterGather } from '../overlay/scatter-gather.js';
import type { TreeTable } from '../routing/tree-table.js';
import { isInternal } from './grant.js';

/** Trees that one broker lists in a survey. */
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
}

/** Asks every broker for its links and trees. */
export function surveyor(
  context: MeshContext,
  table: TreeTable,
): (done: (brokers: BrokerSurvey[]) => void) => void {
  const describe = (): BrokerSurvey => {
    const { self, neighbors } = context.mesh;
    const trees = [...table.trees.values()]
      .filter(({ info }) => !isInternal(info.stream))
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
    };
  };
  const gather = new ScatterGather<null, BrokerSurvey[]>(context, 'survey', {
    answer: (_request, done) => done([describe()]),
    merge: (_request, answers) => answers.flat(),
  });
  return (done) => gather.ask(null, done);
}
