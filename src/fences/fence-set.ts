import type { MemoryBudget } from '../core/memory-budget.js';
import { type FilterFootprint, footprintOf } from '../filter/footprint.js';
import type { EventBlock } from '../match/event-block.js';
import { type Matches, MatchIndex } from '../match/match-index.js';
import { CrossingIndex } from './crossing-index.js';
import type { Fence } from './fence.js';

/** What a fence takes beside its filters and its `meta`. */
const FENCE_BYTES = 768;
/** Rows are matched a few at a time if they lie in very many fences. */
const MAX_HITS = 1 << 18;

/** One `ignore` filter, which many fences may share. */
export interface IgnoreRule {
  readonly name: string;
  readonly handle: number;
  users: number;
  /** The last update that lay inside it. */
  matchedAt: number;
}

/** Numbers the updates of all streams. */
let updates = 0;

export function sizeOfFence(fence: Fence): FilterFootprint {
  const parts = fence.filters.map(footprintOf);
  const own = FENCE_BYTES + 2 * (2 * fence.id.length + fence.meta.length);
  return {
    bytes: parts.reduce((sum, { bytes }) => sum + bytes, own),
    shared: parts.flatMap(({ shared }) => shared),
  };
}

/** The fences of one stream, indexed. */
export class FenceSet {
  /** Removed ones included, which are in no index. */
  readonly byId = new Map<string, Fence>();
  readonly ignores = new Map<string, IgnoreRule>();
  /** By the name of their `ignore` filter, or the empty one, since each has its own last position. */
  readonly crossings = new Map<string, CrossingIndex<Fence>>();
  /** How many fences publish on each stream. */
  readonly targets = new Map<string, number>();
  /** The number of fences that are not removed, and the sum of their stamps. */
  count = 0;
  stamps = 0;
  /** Those of them that detect `dwell` or `idle`. */
  timed = 0;
  /** The fences that the update at hand lies inside. Each is marked with its number. */
  readonly hits: Fence[] = [];
  private readonly index = new MatchIndex();
  private readonly entries: ({ fence: Fence; admits: boolean } | undefined)[] = [];
  private readonly handles = new Map<Fence, number[]>();
  private readonly ignoreIndex = new MatchIndex();
  private readonly rules: IgnoreRule[] = [];
  /** The rows that have been matched, from `first` on. */
  private matched:
    | { block: EventBlock; first: number; end: number; fences: Matches; ignores: Matches | undefined }
    | undefined;

  constructor(
    readonly stream: string,
    private readonly memory: MemoryBudget,
  ) {}

  add(fence: Fence): void {
    this.delete(fence.id);
    this.byId.set(fence.id, fence);
    this.tally(fence, 1);
    if (fence.removed) return;
    const handles = [...new Set([fence.inner, fence.outer])].map((filter) => {
      const handle = this.index.add(filter);
      this.entries[handle] = { fence, admits: filter === fence.inner };
      return handle;
    });
    this.handles.set(fence, handles);
    const { name = '', filter } = fence.ignore ?? {};
    if (filter !== undefined && !this.ignores.has(name)) {
      const rule = { name, handle: this.ignoreIndex.add(filter), users: 0, matchedAt: 0 };
      this.ignores.set(name, rule);
      this.rules[rule.handle] = rule;
    }
    this.useRule(fence, 1);
    if (!fence.detect.includes('cross')) return;
    const crossings = this.crossings.get(name) ?? new CrossingIndex<Fence>();
    this.crossings.set(name, crossings);
    crossings.add(fence, fence.shape);
  }

  delete(id: string): void {
    const fence = this.byId.get(id);
    this.matched = undefined;
    if (fence === undefined) return;
    fence.outdated = true;
    this.byId.delete(id);
    this.tally(fence, -1);
    if (fence.removed) return;
    for (const handle of this.handles.get(fence) ?? []) {
      this.index.remove(handle);
      this.entries[handle] = undefined;
    }
    this.handles.delete(fence);
    this.useRule(fence, -1);
    const name = fence.ignore?.name ?? '';
    if (fence.detect.includes('cross')) this.crossings.get(name)?.remove(fence);
    if (this.crossings.get(name)?.size === 0) this.crossings.delete(name);
  }

  /** Begins an update with this value, or with none: fills `hits`, marks fences and rules, and returns its number. */
  match(block: EventBlock | undefined, row: number): number {
    const update = ++updates;
    const { hits } = this;
    hits.length = 0;
    if (block === undefined) return update;
    let { matched } = this;
    if (matched?.block !== block || row < matched.first || row >= matched.end) {
      const fences = this.index.match(block, row, block.count, MAX_HITS);
      const ignores =
        this.ignores.size === 0 ? undefined : this.ignoreIndex.match(block, row, fences.end, MAX_HITS);
      matched = { block, first: row, end: ignores?.end ?? fences.end, fences, ignores };
      this.matched = matched;
    }
    const { fences, ignores } = matched;
    for (let hit = fences.offsets[row]; hit < fences.offsets[row + 1]; hit++) {
      const { fence, admits } = this.entries[fences.handles[hit]] as { fence: Fence; admits: boolean };
      if (fence.matchedAt !== update) hits.push(fence);
      fence.matchedAt = update;
      if (admits) fence.admittedAt = update;
    }
    if (ignores !== undefined)
      for (let hit = ignores.offsets[row]; hit < ignores.offsets[row + 1]; hit++)
        this.rules[ignores.handles[hit]].matchedAt = update;
    if (row + 1 === block.count) this.matched = undefined;
    return update;
  }

  /** Whether this update changes nothing for the fence. */
  isIgnored({ ignore }: Fence, update: number): boolean {
    return ignore !== undefined && this.ignores.get(ignore.name)?.matchedAt === update;
  }

  private tally(fence: Fence, sign: 1 | -1): void {
    const { memory, targets } = this;
    const { bytes, shared } = sizeOfFence(fence);
    memory.add('filters', sign * bytes);
    for (const part of shared) memory[sign > 0 ? 'hold' : 'release']('filters', part);
    if (fence.removed) return;
    this.count += sign;
    this.stamps += sign * fence.stamp;
    if (Math.min(fence.dwell, fence.idle) < Number.POSITIVE_INFINITY) this.timed += sign;
    targets.set(fence.to, (targets.get(fence.to) ?? 0) + sign);
    if (targets.get(fence.to) === 0) targets.delete(fence.to);
  }

  private useRule({ ignore }: Fence, sign: 1 | -1): void {
    const rule = ignore && this.ignores.get(ignore.name);
    if (rule === undefined) return;
    rule.users += sign;
    if (rule.users > 0) return;
    this.ignores.delete(rule.name);
    this.ignoreIndex.remove(rule.handle);
  }
}
