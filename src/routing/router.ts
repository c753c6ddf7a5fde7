import type { Context } from '../log/context.js';
import { FailureDetector } from '../log/failure-detector.js';
import { ReplayClient } from '../log/replay-client.js';
import { ReplayServer } from '../log/replay-server.js';
import { SourceDirectory } from '../log/source-directory.js';
import { SourceTable } from '../log/source-table.js';
import { type SegmentListener, TreeTable } from './tree-table.js';

/** Joins the parts of routing: who publishes, the trees from them, and replay from their logs. */
export class Router {
  readonly directory: SourceDirectory;
  readonly forest: TreeTable;
  readonly sources: SourceTable;
  readonly service: ReplayServer;
  readonly replay: ReplayClient;
  private readonly absentees: FailureDetector;
  private readonly probing = new Set<string>();

  constructor(context: Context, consumer: SegmentListener) {
    this.directory = new SourceDirectory(
      context,
      (id) => this.sources.get(id) !== undefined,
      (record) => {
        this.forest.follow(record);
        consumer.notice(record);
      },
    );
    this.forest = new TreeTable(context, this.directory, consumer);
    this.absentees = new FailureDetector(context, this.directory);
    this.sources = new SourceTable(context, this.directory, this.forest, this.absentees);
    this.service = new ReplayServer(context, this.sources);
    this.replay = new ReplayClient(context, this.directory, this.service);
  }

  /** The source's tree can be relied on to bring its events. */
  isFlowing(source: string): boolean {
    return this.forest.trees.get(source)?.silent === false;
  }

  repair(): void {
    this.directory.repair();
    this.absentees.repair();
    this.sources.repair();
    this.forest.repair();
    // When a source's broker dies, the broker nearest to it is left without a parent, and finds out.
    for (const { uplink, record } of this.forest.trees.values()) {
      if (uplink === undefined || uplink.parent !== undefined || this.probing.has(record.id)) continue;
      this.probing.add(record.id);
      this.replay.probe(record, () => this.probing.delete(record.id));
    }
  }
}
