import type { Context } from '../log/context.js';
import type { Point } from '../overlay/peer.js';
import { ScatterGather } from '../overlay/scatter-gather.js';
import type { TreeTable } from '../routing/tree-table.js';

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

/** Asks every broker for its links and trees. No broker keeps the answer, so none holds a member list. */
export function surveyor(
  context: Context,
  forest: TreeTable,
): (done: (brokers: BrokerSurvey[]) => void) => void {
  const describe = (): BrokerSurvey => {
    const { self, neighbors } = context.mesh;
    const trees = [...forest.trees.values()]
      .sort((a, b) => (a.record.id < b.record.id ? -1 : 1))
      .slice(0, MAX_TREES)
      .map(({ record, uplink, received, wasted }) => ({
        source: record.id,
        stream: record.stream,
        origin: record.origin.id,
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
    answer: (_question, done) => done([describe()]),
    merge: (_question, answers) => answers.flat(),
  });
  return (done) => gather.ask(null, done);
}
