import type { CallOutcome } from '../overlay/calls.js';
import type { MeshContext } from '../overlay/context.js';
import { isPeer, type Peer } from '../overlay/peer.js';
import { SummaryCopy } from '../summary/summary-copy.js';
import {
  decodeBatch,
  encodeBatch,
  isSeq,
  MAX_REGIONS,
  pruneBatch,
  reaches,
  selectRows,
} from './record-batch.js';
import type { Source } from './source.js';
import type { SourceTable } from './source-table.js';

/** How much of a log one request reads. */
export const PAGE_BYTES = 1024 * 1024;

export interface ReplayRequest {
  t: 'replay';
  source: string;
  origin: Peer;
  /** The broker whose subscribers ask, for the radius test. */
  asker: Peer;
  /** The range (after, upTo]. A negative `after` counts back from the newest event. */
  after: number;
  upTo: number;
  /** Nothing is wanted from before this time of day. */
  since: number;
  /** An encoded summary. Without one, everything is wanted. */
  wanted: Uint8Array | undefined;
  timeout: number;
}

export interface LogPage {
  /** Each record batch with the last sequence number that it covers. */
  batches: [to: number, batch: Uint8Array][];
  to: number;
  head: number;
  /** The time of day. */
  wall: number;
  /** Set when the range starts before the log does. */
  dropped: { to: number; time: number } | undefined;
}

/** `gone`: the source's process or its log is no more. `unreachable` shows nothing. */
export type ReplayAnswer = LogPage | 'gone' | 'unreachable';

/** The outcome of a call to the source's own broker. */
export function answerOf(outcome: CallOutcome<ReplayAnswer>): ReplayAnswer {
  if ('answer' in outcome) return outcome.answer;
  return outcome.failure === 'gone' ? 'gone' : 'unreachable';
}

/** Answers requests for this broker's logs, and passes on those for brokers that the asker cannot reach. */
export class ReplayServer {
  /** When another broker last read one of this broker's logs. */
  askedAt = 0;

  constructor(
    private readonly context: MeshContext,
    private readonly sources: SourceTable,
  ) {
    context.mesh.serve<ReplayRequest, ReplayAnswer>('replay', (request, _from, reply) => {
      const { origin, asker, after, upTo, timeout } = request;
      if (!isPeer(origin) || !isPeer(asker) || !isSeq(Math.abs(after)) || !isSeq(upTo) || !isSeq(timeout)) {
        throw new Error('malformed replay request');
      }
      if (origin.id === context.mesh.self.id) {
        if (upTo > after) this.askedAt = context.clock.now();
        reply(this.read(request));
      } else {
        context.mesh.call<ReplayAnswer>(origin, request, timeout, (outcome) => reply(answerOf(outcome)));
      }
    });
  }

  read(request: ReplayRequest): ReplayAnswer {
    const source = this.sources.get(request.source);
    return source === undefined ? 'gone' : this.page(source, request);
  }

  private page({ log, info, position: head }: Source, request: ReplayRequest): LogPage {
    const after = request.after < 0 ? head + request.after : request.after;
    const upTo = Math.min(request.upTo, head);
    const dropped = after < Math.min(log.dropped.to, upTo) ? log.dropped : undefined;
    const page: LogPage = { batches: [], to: upTo, head, wall: this.context.clock.wall(), dropped };
    if (after >= upTo) return page;
    const wanted = request.wanted && new SummaryCopy(MAX_REGIONS);
    if (request.wanted) wanted?.apply(request.wanted);
    let read = 0;
    for (const { from, to, bytes } of log.entries(after, request.since)) {
      if (from >= upTo) break;
      if (read >= PAGE_BYTES) {
        page.to = from;
        break;
      }
      read += bytes.length;
      const batch = decodeBatch(bytes);
      const inReach = reaches(batch, info.origin, request.asker);
      const part =
        inReach && !wanted ? batch : pruneBatch(batch, inReach && wanted ? selectRows(batch, wanted) : []);
      if (part === undefined) continue;
      page.batches.push([to, encodeBatch(part)]);
      if (request.asker.id !== info.origin.id) this.context.counters.forwarded += part.events.count;
    }
    return page;
  }
}
