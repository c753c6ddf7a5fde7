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
    this.countConnections();
    return memory.room >= CONNECTION_BYTES || memory.used.connections < CONNECTION_SHARE * memory.limit;
  }

  /** Brings up to date the uses that are cheaper to add up than to follow. */
  measure(): void {
    const { memory, mesh } = this.context;
    const { fanouts, values } = this.services;
    this.countConnections();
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
    if (memory.passing > memory.passingLimit || clock.now() - this.tightSince >= timers.memoryWait)
      this.closeSlowest();
  }

  private countConnections(): void {
    this.context.memory.used.connections = this.sessions.size * CONNECTION_BYTES;
  }

  private shrinkCaches(): void {
    const { memory } = this.context;
    const { fanouts, values } = this.services;
    if (2 * values.store.indexBytes > memory.used.caches) values.store.dropLargestIndex();
    else for (const { live } of fanouts.byStream.values()) live.shrinkCaches();
    this.measure();
  }

  /** If readers hold little, closing them would not help. */
  private closeSlowest(): void {
    const { memory } = this.context;
    const readers = [...this.sessions]
      .filter(({ output }) => output.blocked)
      .map((session) => ({ session, held: session.output.pending + session.output.reserved }))
      .sort((a, b) => b.held - a.held);
    let excess = memory.passing - RELIEVED * memory.passingLimit;
    if (readers.reduce((sum, { held }) => sum + held, 0) < excess / 4) return;
    const cause = `The broker is short of memory (the limit memoryBytes), and this client was among the slowest. Resume from the cursor.`;
    for (const { session } of readers) {
      if (excess <= 0) break;
      const [before, { reserved }] = [memory.passing, session.output];
      session.closeAsSlow(new RangecastError('slow_consumer', cause));
      excess -= before - memory.passing + reserved;
    }
    this.tightSince = undefined;
  }
}
