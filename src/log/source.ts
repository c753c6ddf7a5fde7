import type { Position } from '../protocol/messages.js';
import type { TreeNode } from '../routing/tree-node.js';
import type { Context } from './context.js';
import type { FailureDetector } from './failure-detector.js';
import { encodeBatch, makeBatch, type RecordDraft } from './record-batch.js';
import { ReplayLog } from './replay-log.js';

/** One numbering of events on one stream, begun by this broker. */
export class Source {
  readonly log: ReplayLog;
  /** When it last accepted an event. */
  activeAt: number;
  /** Resolves when the journal has stored everything accepted so far. */
  stored: Promise<void> | undefined;
  private beatAt = 0;
  /** If this broker crashed now, another would know that events may be lost. */
  private witnessed = false;

  constructor(
    private readonly context: Context,
    readonly tree: TreeNode,
    readonly lane: string,
    private readonly absentees: FailureDetector,
  ) {
    this.log = new ReplayLog(context.limits.logBytes / 16);
    this.activeAt = context.clock.now();
  }

  get id(): string {
    return this.tree.record.id;
  }

  get ended(): boolean {
    return this.tree.record.stoppedAt !== undefined;
  }

  /**
   * A new source waits for its tree, so that the mesh knows of it before any event is acknowledged,
   * and no event crosses a link only because nobody had reported yet.
   */
  get accepting(): boolean {
    this.witnessed ||= this.tree.downlinks.size > 0 || this.absentees.alone;
    return this.witnessed && this.tree.formed && !this.tree.busy && (this.context.journal?.writable ?? true);
  }

  /** Numbers, logs and sends the events. Returns the position of the last. */
  append(draft: RecordDraft): Position {
    const { tree, context } = this;
    const time = context.clock.now();
    const from = tree.position;
    const to = from + draft.events.count;
    const run = makeBatch(draft, time, from + 1);
    const entry = { from, to, time, bytes: encodeBatch(run) };
    this.activeAt = time;
    this.log.append(entry);
    this.stored = context.journal?.append(tree.record.stream, this.id, entry);
    // Whoever needs the outcome waits on `stored`. It fails only when the broker closes.
    this.stored?.catch(() => {});
    tree.carry({ from, to, batch: run }, time);
    return [this.id, to];
  }

  /** Shows the whole tree, pruned branches too, that the source lives and how far it has got. */
  beat(force = false): void {
    const { tree, context } = this;
    const now = context.clock.now();
    tree.record.heardAt = now;
    if (!force && now - this.beatAt < context.timers.heartbeat) return;
    this.beatAt = now;
    tree.carry({ from: tree.position, to: tree.position, batch: undefined }, now);
  }
}
