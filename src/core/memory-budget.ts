/** What stays until a client removes it. More of it is refused when there is no room. */
const LASTING = ['values', 'tombstones', 'views', 'filters', 'connections'] as const;
/** What the broker can drop, at the price of a gap or of speed. */
const DROPPABLE = ['logs', 'caches'] as const;
/** What is on its way, and goes when it has arrived. More of it waits when there is no room. */
const PASSING = ['queues', 'requests', 'queries', 'links'] as const;

export const MEMORY_USES = [...LASTING, ...DROPPABLE, ...PASSING] as const;
export type MemoryUse = (typeof MEMORY_USES)[number];

/** Shares of the budget. Those of the three kinds come to the whole when the first is full. */
const MOST_LASTING = 0.7;
const LEAST_DROPPABLE = 0.05;
const LEAST_PASSING = 0.25;
/** The share by which what exists already may grow past `MOST_LASTING`. */
const GROWTH = 0.02;
/** Work waits when what is passing has this much of its room. */
const TIGHT = 0.7;
/** Deliveries wait only if the clients' queues have this much of that room. */
const CONGESTED = 0.35;

const WIDE = /[\u0100-\uffff]/;

/** V8 takes a byte for each character, or two if any is beyond Latin-1. The test is instant for the first kind. */
export function bytesOfText(text: string): number {
  return WIDE.test(text) ? 2 * text.length : text.length;
}

/** Memory that several holders share. It counts once, for as long as any holds it. */
export interface SharedMemory {
  readonly bytes: number;
}

/** One broker's memory, by use, in estimated bytes. It only counts: those who allocate ask it first. */
export class MemoryBudget {
  readonly used = Object.fromEntries(MEMORY_USES.map((use) => [use, 0])) as Record<MemoryUse, number>;
  private readonly holders = new Map<SharedMemory, number>();

  constructor(readonly limit: number) {}

  /** How much more may be kept for good. It is negative if other brokers have handed over more than that. */
  get room(): number {
    const { values, tombstones, views, filters, connections } = this.used;
    return MOST_LASTING * this.limit - (values + tombstones + views + filters + connections);
  }

  /** What is running already, such as a view or a key, may grow by this much, where a new one is refused. */
  get roomToGrow(): number {
    return this.room + GROWTH * this.limit;
  }

  /** The most that logs and caches may hold now. */
  get droppableLimit(): number {
    return LEAST_DROPPABLE * this.limit + Math.max(0, this.room);
  }

  get passing(): number {
    const { queues, requests, queries, links } = this.used;
    return queues + requests + queries + links;
  }

  /** The most that may be on its way now. */
  get passingLimit(): number {
    const { logs, caches } = this.used;
    return LEAST_PASSING * this.limit + Math.max(0, this.droppableLimit - logs - caches);
  }

  /** Work that would add to what is on its way should wait. */
  get tight(): boolean {
    return this.passing > TIGHT * this.passingLimit;
  }

  /** It is tight, and much of that waits for clients. More should not be delivered to them. */
  get congested(): boolean {
    return this.used.queues > CONGESTED * this.passingLimit && this.tight;
  }

  /** @param bytes Negative to give memory back. */
  add(use: MemoryUse, bytes: number): void {
    this.used[use] += bytes;
  }

  /** What holding these parts would add. */
  costOf(parts: readonly SharedMemory[]): number {
    return parts.reduce((sum, part) => sum + (this.holders.has(part) ? 0 : part.bytes), 0);
  }

  hold(use: MemoryUse, part: SharedMemory): void {
    const holders = this.holders.get(part) ?? 0;
    this.holders.set(part, holders + 1);
    if (holders === 0) this.used[use] += part.bytes;
  }

  release(use: MemoryUse, part: SharedMemory): void {
    const holders = this.holders.get(part) ?? 0;
    if (holders > 1) this.holders.set(part, holders - 1);
    else if (this.holders.delete(part)) this.used[use] -= part.bytes;
  }
}
