import type { MemoryBudget } from '../core/memory-budget.js';
import type { Axis } from '../filter/box.js';
import { type FilterFootprint, footprintOf } from '../filter/footprint.js';
import type { EventBlock } from '../match/event-block.js';
import { type Matches, MatchIndex } from '../match/match-index.js';
import { CrossingIndex } from './crossing-index.js';
import type { Fence } from './fence.js';

/** What a fence takes beside its filters and its `meta`. */
const FENCE_BYTES = 768;
/** Rows are matched a few at a time if they lie in very many fences. */
const MAX_HITS = 1 << 18;
/** A row in more fences has no signature. */
const MAX_SIGNED = 1000;

/** One `ignore` filter, which many fences may share. */
export interface IgnoreRule {
  readonly name: string;
  readonly handle: number;
  users: number;
  /** The last update that lay inside it. */
  matchedAt: number;
}

/** The rows of a block that have been matched, from `first` up to `end`. */
interface MatchedRows {
  readonly block: EventBlock;
  readonly first: number;
  readonly end: number;
  readonly fences: Matches;
  readonly ignores: Matches | undefined;
}

/** These number the updates of all streams, and the states of all sets. */
let updates = 0;
let revisions = 0;

function numberAt(signature: string, place: number): number {
  return signature.charCodeAt(2 * place) * 0x10000 + signature.charCodeAt(2 * place + 1);
}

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
  private matched: MatchedRows | undefined;
  private revision = ++revisions;

  constructor(
    readonly stream: string,
    private readonly memory: MemoryBudget,
  ) {}

  /** The attributes that matching reads. */
  get axes(): readonly Axis[] {
    return this.index.axes;
  }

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
    this.revision = ++revisions;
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

  /**
   * Whether a row lies in just the fences of a signature, and in no `ignore` filter. Without one, whether it lies in no
   * fence. This is all that most updates cost, so it touches no fence.
   */
  hasSignature(block: EventBlock, row: number, signature: string | undefined): boolean {
    const { fences, ignores } = this.matchesOf(block, row);
    const [first, end] = [fences.offsets[row], fences.offsets[row + 1]];
    if (signature === undefined) return first === end;
    if (signature.length !== 2 * (1 + end - first) || numberAt(signature, 0) !== this.revision) return false;
    for (let hit = first; hit < end; hit++)
      if (numberAt(signature, 1 + hit - first) !== fences.handles[hit]) return false;
    return ignores === undefined || ignores.offsets[row] === ignores.offsets[row + 1];
  }

  /** The set's revision and the handles that the row has matched, as one flat string. Nothing if the row is ignored. */
  signature(block: EventBlock, row: number): string | undefined {
    const { fences, ignores } = this.matchesOf(block, row);
    const [first, end] = [fences.offsets[row], fences.offsets[row + 1]];
    if (end - first > MAX_SIGNED || ignores?.offsets[row] !== ignores?.offsets[row + 1]) return undefined;
    const codes = [this.revision >>> 16, this.revision & 0xffff];
    for (let hit = first; hit < end; hit++)
      codes.push(fences.handles[hit] >>> 16, fences.handles[hit] & 0xffff);
    return String.fromCharCode(...codes);
  }

  /** Begins an update with this value, or with none: fills `hits`, marks fences and rules, and returns its number. */
  match(block: EventBlock | undefined, row: number): number {
    const update = ++updates;
    const { hits } = this;
    hits.length = 0;
    if (block === undefined) return update;
    const { fences, ignores } = this.matchesOf(block, row);
    for (let hit = fences.offsets[row]; hit < fences.offsets[row + 1]; hit++) {
      const { fence, admits } = this.entries[fences.handles[hit]] as { fence: Fence; admits: boolean };
      if (fence.matchedAt !== update) hits.push(fence);
      fence.matchedAt = update;
      if (admits) fence.admittedAt = update;
    }
    if (ignores !== undefined)
      for (let hit = ignores.offsets[row]; hit < ignores.offsets[row + 1]; hit++)
        this.rules[ignores.handles[hit]].matchedAt = update;
    return update;
  }

  /** Whether this update changes nothing for the fence. */
  isIgnored({ ignore }: Fence, update: number): boolean {
    return ignore !== undefined && this.ignores.get(ignore.name)?.matchedAt === update;
  }

  private matchesOf(block: EventBlock, row: number): MatchedRows {
    const { matched } = this;
    if (matched?.block === block && row >= matched.first && row < matched.end) return matched;
    const fences = this.index.match(block, row, block.count, MAX_HITS);
    const ignores =
      this.ignores.size === 0 ? undefined : this.ignoreIndex.match(block, row, fences.end, MAX_HITS);
    this.matched = { block, first: row, end: ignores?.end ?? fences.end, fences, ignores };
    return this.matched;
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
