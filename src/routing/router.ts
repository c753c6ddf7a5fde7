import { Absentees } from './absentees.js';
import type { Context } from './context.js';
import { Directory } from './directory.js';
import { type Consumer, Forest } from './forest.js';
import { Replay } from './replay.js';
import { ReplayService } from './replay-service.js';
import { Sources } from './sources.js';

/** Joins the parts of routing: who publishes, the trees from them, and replay from their logs. */
export class Router {
  readonly directory: Directory;
  readonly forest: Forest;
  readonly sources: Sources;
  readonly service: ReplayService;
  readonly replay: Replay;
  private readonly absentees: Absentees;
  private readonly probing = new Set<string>();

  constructor(context: Context, consumer: Consumer) {
    this.directory = new Directory(
      context,
      (id) => this.sources.get(id) !== undefined,
      (record) => {
        this.forest.follow(record);
        consumer.notice(record);
      },
    );
    this.forest = new Forest(context, this.directory, consumer);
    this.absentees = new Absentees(context, this.directory);
    this.sources = new Sources(context, this.directory, this.forest, this.absentees);
    this.service = new ReplayService(context, this.sources);
    this.replay = new Replay(context, this.directory, this.service);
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
