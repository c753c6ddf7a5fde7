import type { LogContext } from '../log/journal.js';
import { RangecastError } from '../protocol/errors.js';
import type { Services } from './services.js';
import type { Session } from './session.js';

/** What a connection holds with no subscription and nothing waiting. */
const CONNECTION_BYTES = 12 * 1024;
/** Connections may always have this share of the budget, so that somebody can come and delete what fills it. */
const CONNECTION_SHARE = 0.02;
/** Slow readers are closed until what is on its way is down to this share of its room. */
const RELIEVED = 0.35;
/** The caches' share of what they and the logs may hold. */
const CACHE_SHARE = 2 / 3;

/** Keeps a broker within its memory budget where waiting does not: it shrinks caches and closes the slowest readers. */
export class MemoryGuard {
  private tightSince: number | undefined;

  constructor(
    private readonly context: LogContext,
    private readonly services: Services,
    private readonly sessions: ReadonlySet<Session>,
  ) {}

  get admitsConnection(): boolean {
    const { memory } = this.context;
    return memory.room >= CONNECTION_BYTES || memory.used.connections < CONNECTION_SHARE * memory.limit;
  }

  /** @param sign 1 for a connection that has come, and -1 for one that has gone. */
  count(session: Session, sign: 1 | -1): void {
    this.context.memory.add('connections', sign * (CONNECTION_BYTES + session.extraBytes));
  }

  /** Brings up to date the uses that are cheaper to add up than to follow. */
  measure(): void {
    const { memory, mesh } = this.context;
    const { fanouts, values } = this.services;
    memory.used.links = mesh.allBuffered;
    memory.used.caches = values.store.indexBytes;
    for (const fanout of fanouts.byStream.values()) {
      memory.used.links += fanout.heldBytes;
      memory.used.caches += fanout.live.cacheBytes;
    }
  }

  tick(): void {
    const { memory, clock, timers } = this.context;
    this.measure();
    if (memory.used.caches > CACHE_SHARE * memory.droppableLimit) this.shrinkCaches();
    this.tightSince = memory.tight ? (this.tightSince ?? clock.now()) : undefined;
    if (this.tightSince === undefined) return;
    const longAgo = clock.now() - timers.memoryWait;
    // One that has read nothing for that long has had its wait. Otherwise a run of them would hold up the rest for good.
    if (memory.passing <= memory.passingLimit && this.tightSince > longAgo) this.closeSlowest(longAgo);
    else if (this.closeSlowest(Number.POSITIVE_INFINITY)) this.tightSince = undefined;
  }

  private shrinkCaches(): void {
    const { memory } = this.context;
    const { fanouts, values } = this.services;
    if (2 * values.store.indexBytes > memory.used.caches) values.store.dropLargestIndex();
    else for (const { live } of fanouts.byStream.values()) live.shrinkCaches();
    this.measure();
  }

  /** Of the readers that have been blocked since this time. If they hold little, closing them would not help. */
  private closeSlowest(since: number): boolean {
    const { memory } = this.context;
    const readers = [...this.sessions]
      .filter(({ output }) => output.blocked && (output.blockedAt ?? Number.POSITIVE_INFINITY) <= since)
      .map((session) => ({ session, held: session.output.pending + session.output.reserved }))
      .sort((a, b) => b.held - a.held);
    let excess = memory.passing - RELIEVED * memory.passingLimit;
    if (readers.reduce((sum, { held }) => sum + held, 0) < excess / 4) return false;
    const cause = `The broker is short of memory (the limit memoryBytes), and this client was among the slowest. Resume from the cursor.`;
    for (const { session } of readers) {
      if (excess <= 0) break;
      const [before, { reserved }] = [memory.passing, session.output];
      session.closeAsSlow(new RangecastError('slow_consumer', cause));
      excess -= before - memory.passing + reserved;
    }
    return true;
  }
}
