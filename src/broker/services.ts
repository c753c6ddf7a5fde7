import type { Upstream } from '../consume/source-reader.js';
import { FenceService } from '../fences/fence-service.js';
import { FailureDetector } from '../log/failure-detector.js';
import type { LogContext } from '../log/journal.js';
import { JournalMonitor } from '../log/journal-monitor.js';
import { ProducerTable } from '../log/producer-table.js';
import type { Segment } from '../log/record-batch.js';
import { ReplayClient } from '../log/replay-client.js';
import { ReplayServer } from '../log/replay-server.js';
import { SourceDirectory } from '../log/source-directory.js';
import type { SourceInfo } from '../log/source-info.js';
import { SourceTable } from '../log/source-table.js';
import { Roster } from '../roster/roster.js';
import { Routes } from '../roster/routes.js';
import { type SegmentListener, TreeTable } from '../routing/tree-table.js';
import { ValueService } from '../store/value-service.js';
import { LiveAggregates } from '../views/live-aggregate.js';
import { FanoutTable } from './fanout-table.js';

/** The parts of one broker that all connections share. This is the only place that joins them. */
export class Services implements Upstream, SegmentListener {
  readonly roster: Roster;
  readonly routes: Routes;
  readonly directory: SourceDirectory;
  readonly trees: TreeTable;
  readonly sources: SourceTable;
  readonly producers: ProducerTable;
  readonly replayServer: ReplayServer;
  readonly replay: ReplayClient;
  readonly values: ValueService;
  readonly fences: FenceService;
  readonly fanouts: FanoutTable;
  readonly aggregates: LiveAggregates;
  readonly detector: FailureDetector;
  readonly monitor: JournalMonitor | undefined;

  constructor(context: LogContext, zone?: string) {
    this.roster = new Roster(context, zone);
    this.routes = new Routes(context, this.roster);
    this.fanouts = new FanoutTable(context, this);
    this.directory = new SourceDirectory(
      context,
      (id) => this.sources.get(id) !== undefined,
      (info) => {
        this.trees.follow(info);
        this.notice(info);
      },
    );
    this.trees = new TreeTable(context, this.routes, this.directory, this, (info, done) =>
      this.replay.probe(info, done),
    );
    this.detector = new FailureDetector(context, this.roster, this.directory);
    this.monitor =
      context.journal &&
      new JournalMonitor(context, context.journal, this.directory, this.detector, () => {
        // A source belongs to one journal, so that readers can tell what has become of its events.
        this.sources.endAll();
        this.values.journalEmptied();
      });
    this.sources = new SourceTable(
      context,
      this.directory,
      (info) => this.trees.announce(info),
      this.detector,
      () => this.monitor?.latestMark,
    );
    this.producers = new ProducerTable(context, this.sources, this.directory);
    this.replayServer = new ReplayServer(context, this.sources);
    this.replay = new ReplayClient(context, this.directory, this.replayServer);
    this.values = new ValueService(
      context,
      this.roster,
      this.routes,
      this.sources,
      this.detector,
      () => {
        this.fanouts.invalidateViews();
        this.fences.invalidate();
      },
      () => this.monitor?.status.sharedWith !== undefined,
    );
    this.fences = new FenceService(
      context,
      this.roster,
      this.routes,
      this.sources,
      this.detector,
      this.values,
    );
    this.aggregates = new LiveAggregates(context, this.values.queries);
  }

  offer(info: SourceInfo, segment: Segment, used: Uint8Array | undefined): void {
    this.fanouts.offer(info, segment, used);
  }

  isBehind(stream: string): boolean {
    return this.fanouts.isBehind(stream);
  }

  notice(info: SourceInfo): void {
    this.monitor?.notice(info);
    this.fanouts.notice(info);
  }

  /** Each part retries what has failed, expires what is old, and checks what it has derived from the others. */
  tick(): void {
    this.roster.tick();
    this.routes.tick();
    this.directory.tick();
    this.detector.tick();
    this.monitor?.tick();
    this.sources.tick();
    this.trees.tick();
    this.values.tick();
    this.fences.tick();
    this.fanouts.tick();
    this.producers.tick();
  }
}
