import { backoff } from '../core/clock.js';
import type { GapReason } from '../protocol/messages.js';
import type { Journal, JournalState, LogContext } from './journal.js';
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
import { EVERY_STREAM, type SourceInfo } from './source-info.js';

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
  /** Nothing is owed from before this time of day. It is 0 unless the subscriber asked for a time. */
  readonly since: number;
  readonly wanted: Uint8Array | undefined;
  readonly failures: number;
  /** When to give up on a source that the directory does not know. */
  readonly deadline: number;
}

/** Events up to `upTo` may be lost. It is infinite where nobody knows how far the source got. */
export interface Loss {
  readonly reason: GapReason;
  readonly upTo: number;
}

/** A page from the source itself is `exact`. One that is `final` has no segments. Any page may have a loss. */
export interface ReplayPage {
  /** Contiguous, from the request's `after` on. Lost events count as covered. */
  readonly segments: Segment[];
  /** The highest sequence number known to exist. */
  readonly head: number;
  /** There is nothing beyond `head` yet. */
  readonly exact?: boolean;
  /** The source's time of day, on an exact page. */
  readonly wall?: number;
  readonly loss?: Loss;
  /** Nothing more will come, unless the source comes back. */
  readonly final?: boolean;
}

/**
 * Gets missing events from wherever they still are: the source's log, else the journal. It reports a loss
 * unless sequence numbers prove that nothing is missing.
 */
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
        this.fromJournal(journal, fetch, info, false, (stored) =>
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
          : { batches: answer.batches.map(([, batch]) => decodeBatch(batch)), head: answer.head },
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
    const { origin, id: source } = info;
    const timeout = Math.ceil(backoff(failures, timers.request, MAX_TIMEOUT_FACTOR * timers.request));
    const request: ReplayRequest = {
      t: 'replay',
      source,
      origin,
      asker: mesh.self,
      after,
      upTo,
      since,
      wanted,
      timeout,
    };
    const finish = (answer: ReplayAnswer): void => {
      if (answer === 'gone') this.directory.stop(info);
      else if (isLogPage(answer)) this.directory.heard(info);
      done(answer === 'gone' || isLogPage(answer) ? answer : 'unreachable');
    };
    if (origin.id === mesh.self.id) clock.soon(() => finish(this.server.read(request)));
    else
      mesh.callOrRelay<ReplayAnswer>(origin, request, timeout, (direct, relayed) =>
        finish(relayed !== undefined && 'failure' in relayed ? 'unreachable' : answerOf(relayed ?? direct)),
      );
  }

  private fromLog(fetch: FetchRequest, info: SourceInfo, page: LogPage): ReplayPage {
    const { batches, to, head, dropped, wall } = page;
    let segments: Segment[];
    try {
      segments = chain(fetch.after, batches, to);
    } catch (error) {
      this.context.log.warn({ source: info.id, cause: String(error) }, 'a source sent a malformed replay');
      return { segments: [], head };
    }
    if (info.origin.id !== this.context.mesh.self.id) this.context.counters.received += countEvents(segments);
    this.context.counters.replayed += countEvents(segments);
    const lost = dropped !== undefined && dropped.time >= fetch.since;
    return {
      segments,
      head,
      exact: true,
      wall,
      loss: lost ? { reason: 'log_expired', upTo: dropped.to } : undefined,
    };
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
    if (journal !== undefined && info?.stream !== EVERY_STREAM) {
      this.fromJournal(journal, fetch, info, over, (page) => {
        // What the journal has dropped may still be in the source's log.
        const early = page?.loss !== undefined && info !== undefined && !over;
        done(!early && (page?.segments.length || page?.final) ? page : undefined);
      });
      return;
    }
    const reason = !gone ? 'source_unreachable' : info?.last === undefined ? 'source_lost' : 'log_expired';
    const loss = { reason, upTo: info?.last ?? Number.POSITIVE_INFINITY } as const;
    done(over ? { segments: [], head: fetch.after, final: true, loss } : undefined);
  }

  /** @param over No more is to be had from the source, so the end of its entries makes a final page. */
  private fromJournal(
    journal: Journal,
    fetch: FetchRequest,
    info: SourceInfo | undefined,
    over: boolean,
    done: (page?: ReplayPage) => void,
  ): void {
    const { clock, counters, log } = this.context;
    const { stream, source, after, since } = fetch;
    const read = async (): Promise<ReplayPage> => {
      // Asked first, so that an entry that is stored during the read cannot pass for one that is missing.
      const stored = over ? await journal.head(stream, source) : undefined;
      const entries = await journal.read(stream, source, after, since, PAGE_BYTES);
      const head = entries.at(-1)?.to ?? after;
      const segments = chain(
        after,
        entries.map(({ to, bytes }) => [to, bytes]),
        head,
      );
      counters.replayed += countEvents(segments);
      const [first] = entries;
      if (first === undefined ? !over : first.from <= after) return { segments, head };
      const state = await journal.inspect();
      if (first === undefined) {
        // Entries that came or went during the read leave it open.
        if ((await journal.head(stream, source)) !== stored) return { segments, head };
        return { segments, head, final: true, loss: lossAtEnd(fetch, info, stored, state) };
      }
      const skippedByTime =
        since > 0 && state.keptSince <= since && (info?.journal?.[0] ?? state.id) === state.id;
      return {
        segments,
        head,
        loss: skippedByTime ? undefined : { reason: 'log_expired', upTo: first.from },
      };
    };
    read().then(
      (page) => clock.soon(() => done(page)),
      (error: unknown) => {
        log.warn({ stream, cause: String(error) }, 'could not read the journal');
        clock.soon(done);
      },
    );
  }
}

/**
 * The journal has no entry that the reader wants. That is no loss if it has all that the source acknowledged.
 * Retention drops the oldest first, so any entry that is left proves that no later one was dropped.
 * @param stored The end of the source's entries, if it has any.
 */
function lossAtEnd(
  { after, since }: FetchRequest,
  info: SourceInfo | undefined,
  stored: number | undefined,
  { id, first, keptSince }: JournalState,
): Loss | undefined {
  const { last, journal: mark } = info ?? {};
  const upTo = last ?? Number.POSITIVE_INFINITY;
  const expired: Loss = { reason: 'log_expired', upTo };
  if (stored !== undefined) {
    // Without `since`, nothing stored lies beyond the reader.
    if (since === 0 && stored > after) return expired;
    if (last !== undefined) return last <= Math.max(stored, after) ? undefined : expired;
    // A journal that has gone back to a backup has another id, and may lack the last entries.
    return mark === undefined || mark[0] === id ? undefined : expired;
  }
  if (mark === undefined) {
    if (info === undefined || last !== undefined) return expired;
    // Its broker had no journal.
    return { reason: info.stoppedAt === undefined ? 'source_unreachable' : 'source_lost', upTo };
  }
  if (mark[0] !== id) return expired;
  // No record has been dropped since the source began, so it has never stored one.
  if (first <= mark[1] + 1) return last === undefined ? undefined : expired;
  return since > 0 && keptSince <= since ? undefined : expired;
}

function isLogPage(answer: ReplayAnswer): answer is LogPage {
  const page = answer as LogPage | undefined;
  return Array.isArray(page?.batches) && isSeq(page.to) && isSeq(page.head);
}

/** Turns record batches into segments that cover (after, end] without a hole. */
function chain(after: number, batches: readonly (readonly [number, Uint8Array])[], end: number): Segment[] {
  const segments: Segment[] = [];
  let from = after;
  for (const [to, bytes] of batches) {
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
