import type { GapReason } from '../protocol/messages.js';
import type { Context } from './context.js';
import type { Journal } from './journal.js';
import { decodeBatch, isSeq, type RecordBatch, type Segment } from './record-batch.js';
import {
  type LogPage,
  PAGE_BYTES,
  type ReplayAnswer,
  type ReplayRequest,
  type ReplayServer,
} from './replay-server.js';
import type { SourceDirectory } from './source-directory.js';
import { EVERY_STREAM, endOf, type SourceInfo } from './source-info.js';

/** A request's time limit grows with each failure up to this factor, for the sake of slow links. */
const MAX_PATIENCE = 4;

export interface FetchRequest {
  readonly stream: string;
  readonly source: string;
  /**
   * The range (after, upTo]. `upTo` is a number already seen, so all in the range was published
   * before the request, and a subscription that `wanted` lacks is owed none of it.
   */
  readonly after: number;
  readonly upTo: number;
  /** Nothing older is owed, by this broker's clock. */
  readonly since: number;
  readonly wanted: Uint8Array | undefined;
  readonly failures: number;
  /** When to give up on a source that the directory does not know. */
  readonly deadline: number;
}

export interface ReplayPage {
  /** Contiguous, from the request's `after` on. */
  readonly batches: Segment[];
  /** The highest sequence number known to exist. */
  readonly head: number;
  /** The source itself has answered, so there is nothing beyond `head`. */
  readonly exact?: boolean;
  /** Events before the batches are lost. None of them was published after `until`. */
  readonly loss?: { reason: GapReason; until: number };
  /** Nothing more will come from this source. */
  readonly final?: boolean;
}

/** Gets missing events from wherever they still are: the source's log, else the journal. */
export class ReplayClient {
  constructor(
    private readonly context: Context,
    private readonly directory: SourceDirectory,
    private readonly service: ReplayServer,
  ) {}

  /** Calls back with nothing when it is worth trying again. Never calls back before it returns. */
  fetch(fetch: FetchRequest, done: (page: ReplayPage | undefined) => void): void {
    const record = this.directory.find(fetch.source, fetch.stream);
    const crashed = record?.stoppedAt !== undefined && record.last === undefined;
    if (record === undefined || crashed) {
      this.context.clock.soon(() => this.without(fetch, record, crashed, done));
      return;
    }
    this.ask(record, fetch, (answer) => {
      if (typeof answer === 'string') {
        this.without(fetch, record, answer === 'gone', done);
        return;
      }
      const page = this.fromLog(fetch, record, answer);
      const { journal } = this.context;
      if (page.loss === undefined || journal === undefined) done(page);
      else
        this.fromJournal(journal, fetch, record, (stored) =>
          done(stored?.batches.length === 0 ? page : stored),
        );
    });
  }

  /** Finds out whether a source lives, and tells the directory. */
  probe(record: SourceInfo, done: () => void): void {
    this.ask(record, { after: 0, upTo: 0, since: 0, wanted: undefined, failures: 0 }, done);
  }

  /** A source's newest runs, and how many events it has accepted. */
  tail(
    record: SourceInfo,
    count: number,
    done: (tail?: { runs: RecordBatch[]; head: number }) => void,
  ): void {
    const range = { after: -count, upTo: Number.MAX_SAFE_INTEGER, since: 0, wanted: undefined, failures: 0 };
    this.ask(record, range, (answer) =>
      done(
        typeof answer === 'string'
          ? undefined
          : { runs: answer.runs.map(([, run]) => decodeBatch(run)), head: answer.head },
      ),
    );
  }

  /** Asks the origin, then has a neighbour ask: one cut link must not pass for a dead broker. */
  private ask(
    record: SourceInfo,
    {
      after,
      upTo,
      since,
      wanted,
      failures,
    }: Pick<FetchRequest, 'after' | 'upTo' | 'since' | 'wanted' | 'failures'>,
    done: (answer: ReplayAnswer) => void,
  ): void {
    const { mesh, timers, random } = this.context;
    const { origin, id: source, skew } = record;
    const timeout = Math.ceil(timers.request * Math.min(1 + failures, MAX_PATIENCE));
    const request: ReplayRequest = {
      t: 'replay',
      source,
      origin,
      asker: mesh.self,
      after,
      upTo,
      since: since - skew,
      wanted,
      timeout,
    };
    const finish = (answer: ReplayAnswer): void => {
      if (answer === 'gone') this.directory.stop(record);
      else if (isLogPage(answer)) this.directory.heard(record, answer.clock);
      done(answer === 'gone' || isLogPage(answer) ? answer : 'unreachable');
    };
    this.service.ask(origin, request, (answer) => {
      const others = mesh.neighbors.filter((peer) => peer.id !== origin.id);
      if (typeof answer !== 'string' || others.length === 0 || origin.id === mesh.self.id) finish(answer);
      else this.service.ask(others[Math.floor(random() * others.length)], request, finish);
    });
  }

  private fromLog(fetch: FetchRequest, record: SourceInfo, { runs, to, head, dropped }: LogPage): ReplayPage {
    let batches: Segment[];
    try {
      batches = chain(fetch.after, runs, to);
    } catch (error) {
      this.context.log.warn({ source: record.id, cause: String(error) }, 'a source sent a malformed replay');
      return { batches: [], head };
    }
    if (record.origin.id !== this.context.mesh.self.id)
      this.context.counters.received += countEvents(batches);
    this.context.counters.replayed += countEvents(batches);
    const until = (dropped?.time ?? Number.NEGATIVE_INFINITY) + record.skew;
    return dropped && until >= fetch.since
      ? { batches, head, exact: true, loss: { reason: 'log_expired', until } }
      : { batches, head, exact: true };
  }

  /** The source did not answer. `gone` says that it never will. */
  private without(
    fetch: FetchRequest,
    record: SourceInfo | undefined,
    gone: boolean,
    done: (page?: ReplayPage) => void,
  ): void {
    const { clock, timers, journal } = this.context;
    const deadline = record === undefined ? fetch.deadline : record.heardAt + timers.replayWindow;
    const over = gone || clock.now() >= deadline;
    const reason = !gone ? 'source_unreachable' : record?.last === undefined ? 'source_lost' : 'log_expired';
    const loss = {
      reason,
      until: record === undefined ? clock.now() : endOf(record, timers.replayWindow),
    } as const;
    const end: ReplayPage = { batches: [], head: fetch.after, final: true };
    if (journal === undefined || record?.stream === EVERY_STREAM) {
      done(over ? { ...end, loss } : undefined);
      return;
    }
    this.fromJournal(journal, fetch, record, (page) => {
      if (page === undefined || page.batches.length > 0) done(page);
      // The journal has all that the source acknowledged, so its end is no loss.
      else done(over ? { ...end, loss: page.loss } : undefined);
    });
  }

  private fromJournal(
    journal: Journal,
    fetch: FetchRequest,
    record: SourceInfo | undefined,
    done: (page?: ReplayPage) => void,
  ): void {
    const { stream, source, after } = fetch;
    const since = Math.max(0, fetch.since - (record?.skew ?? 0));
    const read = async (): Promise<ReplayPage> => {
      const entries = await journal.read(stream, source, after, since, PAGE_BYTES);
      const head = entries.at(-1)?.to ?? after;
      const batches = chain(
        after,
        entries.map(({ to, bytes }) => [to, bytes]),
        head,
      );
      this.context.counters.replayed += countEvents(batches);
      if (entries[0]?.from <= after) return { batches, head };
      // What is not there was never written, is older than `since`, or has been dropped by retention.
      const until = await journal.keptSince();
      const lost = until > since && (entries.length > 0 || after < (record?.last ?? 0));
      return lost ? { batches, head, loss: { reason: 'log_expired', until } } : { batches, head };
    };
    read().then(done, (error: unknown) => {
      this.context.log.warn({ stream, cause: String(error) }, 'could not read the journal');
      done();
    });
  }
}

function isLogPage(answer: ReplayAnswer): answer is LogPage {
  const page = answer as LogPage | undefined;
  return Array.isArray(page?.runs) && isSeq(page.to) && isSeq(page.head) && Number.isFinite(page.clock);
}

/** Turns runs into batches that cover (after, end] without a hole. */
function chain(after: number, runs: readonly (readonly [number, Uint8Array])[], end: number): Segment[] {
  const batches: Segment[] = [];
  let from = after;
  for (const [to, bytes] of runs) {
    if (!isSeq(to)) throw new Error('malformed sequence number');
    batches.push({ from, to, batch: decodeBatch(bytes) });
    from = to;
  }
  if (from < end) batches.push({ from, to: end, batch: undefined });
  return batches;
}

function countEvents(batches: readonly Segment[]): number {
  return batches.reduce((sum, { batch: run }) => sum + (run?.events.count ?? 0), 0);
}
