import { backoff } from '../core/clock.js';
import type { GapReason } from '../protocol/messages.js';
import type { Journal, LogContext } from './journal.js';
import { decodeBatch, isSeq, type RecordBatch, type Segment } from './record-batch.js';
import {
  answerOf,
  type LogPage,
  PAGE_BYTES,
  type ReplayAnswer,
  type ReplayRequest,
  type ReplayServer,
} from './replay-server.js';
import type { SourceDirectory } from './source-directory.js';
import { EVERY_STREAM, endOf, type SourceInfo } from './source-info.js';

/** A request's time limit doubles with each failure up to this factor, for the sake of slow links. */
const MAX_TIMEOUT_FACTOR = 4;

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
  readonly segments: Segment[];
  /** The highest sequence number known to exist. */
  readonly head: number;
  /** The source itself has answered, so there is nothing beyond `head`. */
  readonly exact?: boolean;
  /** Events before the segments are lost. None of them was published after `until`. */
  readonly loss?: { reason: GapReason; until: number };
  /** Nothing more will come from this source. */
  readonly final?: boolean;
}

/** Gets missing events from wherever they still are: the source's log, else the journal. What neither has is reported as a loss. */
export class ReplayClient {
  constructor(
    private readonly context: LogContext,
    private readonly directory: SourceDirectory,
    private readonly server: ReplayServer,
  ) {}

  /** Calls back with nothing when it is worth trying again. Never calls back before it returns. */
  fetch(fetch: FetchRequest, done: (page: ReplayPage | undefined) => void): void {
    const info = this.directory.find(fetch.source, fetch.stream);
    const crashed = info?.stoppedAt !== undefined && info.last === undefined;
    if (info === undefined || crashed) {
      this.context.clock.soon(() => this.withoutSource(fetch, info, crashed, done));
      return;
    }
    this.ask(info, fetch, (answer) => {
      if (typeof answer === 'string') {
        this.withoutSource(fetch, info, answer === 'gone', done);
        return;
      }
      const page = this.fromLog(fetch, info, answer);
      const { journal } = this.context;
      if (page.loss === undefined || journal === undefined) done(page);
      else
        this.fromJournal(journal, fetch, info, (stored) =>
          done(stored?.segments.length === 0 ? page : stored),
        );
    });
  }

  /** Finds out whether a source lives, and tells the directory. */
  probe(info: SourceInfo, done: () => void): void {
    this.ask(info, { after: 0, upTo: 0, since: 0, wanted: undefined, failures: 0 }, done);
  }

  /** A source's newest batches, and how many events it has accepted. */
  tail(
    info: SourceInfo,
    count: number,
    done: (tail?: { batches: RecordBatch[]; head: number }) => void,
  ): void {
    const range = { after: -count, upTo: Number.MAX_SAFE_INTEGER, since: 0, wanted: undefined, failures: 0 };
    this.ask(info, range, (answer) =>
      done(
        typeof answer === 'string'
          ? undefined
          : { batches: answer.runs.map(([, batch]) => decodeBatch(batch)), head: answer.head },
      ),
    );
  }

  /** Asks the source's broker, and tells the directory what that shows. */
  private ask(
    info: SourceInfo,
    {
      after,
      upTo,
      since,
      wanted,
      failures,
    }: Pick<FetchRequest, 'after' | 'upTo' | 'since' | 'wanted' | 'failures'>,
    done: (answer: ReplayAnswer) => void,
  ): void {
    const { mesh, timers, clock } = this.context;
    const { origin, id: source, skew } = info;
    const timeout = Math.ceil(backoff(failures, timers.request, MAX_TIMEOUT_FACTOR * timers.request));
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
      if (answer === 'gone') this.directory.stop(info);
      else if (isLogPage(answer)) this.directory.heard(info, answer.clock);
      done(answer === 'gone' || isLogPage(answer) ? answer : 'unreachable');
    };
    if (origin.id === mesh.self.id) clock.soon(() => finish(this.server.read(request)));
    else
      mesh.callOrRelay<ReplayAnswer>(origin, request, timeout, (direct, relayed) =>
        finish(relayed !== undefined && 'failure' in relayed ? 'unreachable' : answerOf(relayed ?? direct)),
      );
  }

  private fromLog(fetch: FetchRequest, info: SourceInfo, { runs, to, head, dropped }: LogPage): ReplayPage {
    let segments: Segment[];
    try {
      segments = chain(fetch.after, runs, to);
    } catch (error) {
      this.context.log.warn({ source: info.id, cause: String(error) }, 'a source sent a malformed replay');
      return { segments: [], head };
    }
    if (info.origin.id !== this.context.mesh.self.id) this.context.counters.received += countEvents(segments);
    this.context.counters.replayed += countEvents(segments);
    const until = (dropped?.time ?? Number.NEGATIVE_INFINITY) + info.skew;
    return dropped && until >= fetch.since
      ? { segments, head, exact: true, loss: { reason: 'log_expired', until } }
      : { segments, head, exact: true };
  }

  /** The source did not answer. `gone` says that it never will. */
  private withoutSource(
    fetch: FetchRequest,
    info: SourceInfo | undefined,
    gone: boolean,
    done: (page?: ReplayPage) => void,
  ): void {
    const { clock, timers, journal } = this.context;
    const deadline = info === undefined ? fetch.deadline : info.heardAt + timers.replayWindow;
    const over = gone || clock.now() >= deadline;
    const reason = !gone ? 'source_unreachable' : info?.last === undefined ? 'source_lost' : 'log_expired';
    const loss = {
      reason,
      until: info === undefined ? clock.now() : endOf(info, timers.replayWindow),
    } as const;
    const end: ReplayPage = { segments: [], head: fetch.after, final: true };
    if (journal === undefined || info?.stream === EVERY_STREAM) {
      done(over ? { ...end, loss } : undefined);
      return;
    }
    this.fromJournal(journal, fetch, info, (page) => {
      if (page === undefined || page.segments.length > 0) done(page);
      // The journal has all that the source acknowledged, so its end is no loss.
      else done(over ? { ...end, loss: page.loss } : undefined);
    });
  }

  private fromJournal(
    journal: Journal,
    fetch: FetchRequest,
    info: SourceInfo | undefined,
    done: (page?: ReplayPage) => void,
  ): void {
    const { stream, source, after } = fetch;
    const since = Math.max(0, fetch.since - (info?.skew ?? 0));
    const read = async (): Promise<ReplayPage> => {
      const entries = await journal.read(stream, source, after, since, PAGE_BYTES);
      const head = entries.at(-1)?.to ?? after;
      const segments = chain(
        after,
        entries.map(({ to, bytes }) => [to, bytes]),
        head,
      );
      this.context.counters.replayed += countEvents(segments);
      if (entries[0]?.from <= after) return { segments, head };
      // What is not there was never written, is older than `since`, or has been dropped by retention.
      const { keptSince: until } = await journal.inspect();
      const lost = until > since && (entries.length > 0 || after < (info?.last ?? 0));
      return lost ? { segments, head, loss: { reason: 'log_expired', until } } : { segments, head };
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

/** Turns record batches into segments that cover (after, end] without a hole. */
function chain(after: number, runs: readonly (readonly [number, Uint8Array])[], end: number): Segment[] {
  const segments: Segment[] = [];
  let from = after;
  for (const [to, bytes] of runs) {
    if (!isSeq(to)) throw new Error('malformed sequence number');
    segments.push({ from, to, batch: decodeBatch(bytes) });
    from = to;
  }
  if (from < end) segments.push({ from, to: end, batch: undefined });
  return segments;
}

function countEvents(segments: readonly Segment[]): number {
  return segments.reduce((sum, { batch }) => sum + (batch?.events.count ?? 0), 0);
}
