import { BatchQueue } from '../core/batch-queue.js';
import type { Steps } from '../core/scheduler.js';
import { parseFilter } from '../filter/parse.js';
import type { MeshContext } from '../overlay/context.js';
import type { ResultRow } from '../query/partial-result.js';
import { parseQuery, type Query } from '../query/query.js';
import type { QueryService } from '../store/query-service.js';
import { FENCE_STREAM, Fence, readRecord } from './fence.js';
import { FenceSet } from './fence-set.js';

/** Fences in one page, and the most that are read again by their ids at once. */
const PAGE = 1000;
const RETRY_MS = 1000;
/** A mesh with fences compares them this often, whatever else has made it do so. */
const CHECK_MS = 30_000;
const SUMMARY = { aggregate: { by: { stream: 0 }, mean: ['stamp'] } };

/** A fence before and after it was read again. Either may be absent. */
export type FenceEdit = readonly [before: Fence | undefined, after: Fence | undefined];

interface ReadOutcome {
  /** Every owner has answered. */
  readonly covered: boolean;
  /** And none was out of reach, so a fence that was not found does not exist. */
  readonly whole: boolean;
}

type ReadJob = { readonly ids: readonly string[]; done(whole: boolean): void } | 'check';

/**
 * This broker's copy of all fences. It reads them from their owners: all at first, then those that it is told have
 * changed, and those of any stream whose summary differs. Reads run one at a time, so a later one is never older.
 */
export class FenceDirectory {
  readonly sets = new Map<string, FenceSet>();
  /** It has had all fences that were in reach. Until then no write may be applied. */
  loaded = false;
  /** A fence of a version below this that it lacks has been removed. */
  knownUpTo = 0;
  private readonly jobs: BatchQueue<ReadJob>;
  private checkAt: number | undefined = 0;
  private checking = false;
  /** The removed fences, and when each is forgotten. */
  private readonly removed = new Map<Fence, number>();

  /** @param edited It must call `done` once the keys have been judged by the changed fences. */
  constructor(
    private readonly context: MeshContext,
    private readonly queries: Pick<QueryService, 'ask'>,
    private readonly edited: (edits: readonly FenceEdit[], done: () => void) => void,
  ) {
    const send = (jobs: ReadJob[], next: () => void): void => this.run(jobs, next);
    this.jobs = new BatchQueue({ clock: context.clock, roundBytes: PAGE, linger: false, send });
  }

  get size(): number {
    let count = 0;
    for (const set of this.sets.values()) count += set.count;
    return count;
  }

  /** Reads these fences again, and says whether they now hold for all of this broker's keys. */
  refresh(ids: readonly string[], done: (whole: boolean) => void): void {
    this.jobs.add({ ids, done }, ids.length);
  }

  /** Fences may have changed without this broker being told. */
  invalidate(delay = 0): void {
    this.checkAt = Math.min(this.checkAt ?? Number.POSITIVE_INFINITY, this.context.clock.now() + delay);
  }

  /** Call it only while this broker knows what it owns. */
  tick(): void {
    const now = this.context.clock.now();
    for (const [fence, until] of this.removed) {
      if (until > now) break;
      this.removed.delete(fence);
      if (!fence.outdated) this.drop(fence);
    }
    if (this.checking || this.checkAt === undefined || now < this.checkAt) return;
    this.checkAt = undefined;
    this.checking = true;
    this.jobs.add('check', PAGE);
  }

  private run(jobs: readonly ReadJob[], next: () => void): void {
    const asked = jobs.filter((job) => job !== 'check');
    const ids = [...new Set(asked.flatMap((job) => job.ids))];
    const check = (): void => {
      if (jobs.includes('check')) this.check(next);
      else next();
    };
    if (ids.length === 0) {
      check();
      return;
    }
    const known = ids.flatMap((id) => this.sets.get(JSON.parse(id)[0])?.byId.get(id) ?? []);
    this.read(ids, {}, known, ({ whole }) => {
      this.invalidate(whole ? CHECK_MS : RETRY_MS);
      for (const { done } of asked) done(whole);
      check();
    });
  }

  private check(next: () => void): void {
    const { limits, mesh, stateChanged } = this.context;
    const began = mesh.versions.next();
    const finish = ({ covered, whole }: ReadOutcome): void => {
      this.checking = false;
      this.loaded ||= covered;
      if (whole) this.knownUpTo = began;
      if (!whole || this.sets.size > 0) this.invalidate(whole ? CHECK_MS : this.loaded ? RETRY_MS : 0);
      stateChanged.notify();
      next();
    };
    const readStreams = (streams: readonly string[] | undefined): void => {
      const known = [...this.sets.values()].flatMap((set) =>
        streams?.includes(set.stream) === false ? [] : [...set.byId.values()],
      );
      this.read(undefined, streams ? { stream: { in: streams } } : {}, known, finish);
    };
    if (!this.loaded) {
      readStreams(undefined);
      return;
    }
    this.ask(parseQuery(SUMMARY, limits.queryResults), { removed: false }, (rows, outcome) => {
      const differing = new Set(
        [...this.sets.values()].filter(({ count }) => count > 0 && outcome.whole).map(({ stream }) => stream),
      );
      for (const { text } of rows) {
        const { cell, count, mean } = JSON.parse(text);
        const set = this.sets.get(cell.stream);
        if (set?.count === count && Math.round(mean.stamp * count) === set?.stamps)
          differing.delete(cell.stream);
        else differing.add(cell.stream);
      }
      if (differing.size === 0) finish(outcome);
      else readStreams([...differing]);
    });
  }

  /** Reads the fences with these ids, if any are given, inside a filter, page by page. `known` are those that it has there. */
  private read(
    keys: string[] | undefined,
    filter: object,
    known: readonly Fence[],
    done: (outcome: ReadOutcome) => void,
  ): void {
    const { scheduler } = this.context;
    const edits: FenceEdit[] = [];
    const found = new Set<string>();
    const readPage = (after: string | undefined, before: ReadOutcome): void =>
      this.ask({ kind: 'range', limit: PAGE, after, keys }, filter, (rows, page, more) => {
        const outcome = { covered: before.covered && page.covered, whole: before.whole && page.whole };
        scheduler.run(this.take(rows, outcome.whole, found, edits), () => {
          if (more && rows.length > 0) return readPage(rows[rows.length - 1].key, outcome);
          for (const fence of outcome.whole ? known : [])
            if (!found.has(fence.id) && !fence.removed) edits.push(this.remove(fence));
          if (edits.length === 0) done(outcome);
          else this.edited(edits, () => done(outcome));
        });
      });
    readPage(undefined, { covered: true, whole: true });
  }

  private ask(
    query: Query,
    filter: object,
    done: (rows: readonly ResultRow[], outcome: ReadOutcome, more: boolean) => void,
  ): void {
    const { clock, timers } = this.context;
    this.queries.ask(
      FENCE_STREAM,
      query,
      parseFilter(filter),
      clock.now() + timers.request,
      ({ result, partial, covered }) => done(result.rows, { covered, whole: !partial }, result.more),
    );
  }

  /** A partial answer may have a replica's old version. */
  private *take(rows: readonly ResultRow[], whole: boolean, found: Set<string>, edits: FenceEdit[]): Steps {
    const { log, mesh } = this.context;
    for (const { key, text, version } of rows) {
      found.add(key);
      mesh.versions.observe(version);
      const before = this.sets.get(JSON.parse(key)[0])?.byId.get(key);
      if (before !== undefined && (version === before.version || (!whole && version < before.version)))
        continue;
      try {
        edits.push([before, this.add(new Fence(readRecord(text), version))]);
      } catch (error) {
        log.error({ fence: key, cause: String(error) }, 'could not read a stored fence');
      }
      yield;
    }
  }

  private add(fence: Fence): Fence {
    const { memory, clock, timers } = this.context;
    const set = this.sets.get(fence.stream) ?? new FenceSet(fence.stream, memory);
    this.sets.set(fence.stream, set);
    set.add(fence);
    if (fence.removed) this.removed.set(fence, clock.now() + timers.tombstone);
    return fence;
  }

  /** A fence whose record has been lost, or has expired unread. Its keys exit as if it had been removed. */
  private remove(fence: Fence): FenceEdit {
    return [fence, this.add(fence.asRemoved())];
  }

  private drop({ stream, id }: Fence): void {
    const set = this.sets.get(stream);
    set?.delete(id);
    if (set?.byId.size === 0) this.sets.delete(stream);
  }
}
