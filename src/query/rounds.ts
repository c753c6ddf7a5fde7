/** What the asking broker does with the owners' merged result: it either has the answer, or asks another round. */

import type { Steps } from '../core/scheduler.js';
import { RangecastError } from '../protocol/errors.js';
import { aggregateRounds } from './aggregate-rounds.js';
import { bytesOfRow, MAX_RESULT_BYTES, type PartialResult, type ResultRow } from './partial-result.js';
import type { Query, RangeQuery } from './query.js';
import { WorkBudget } from './steps.js';

export interface Rounds {
  readonly first: Query;
  /**
   * Takes the result of a round, and gives the next round's query or the whole result.
   * @param last The answer is partial in any case, and should not wait for another round.
   * @throws RangecastError `too_many` if the result is past a limit.
   */
  take(result: PartialResult, last: boolean): Steps<Query | PartialResult>;
}

/** @param alone There is one owner. */
export function roundsOf(query: Query, alone: boolean): Rounds {
  if (query.kind === 'aggregate') return aggregateRounds(query, alone);
  if (query.kind === 'range') return pageRounds(query);
  return {
    first: query,
    // biome-ignore lint/correctness/useYield: the result of the only round is ready without further steps
    *take(result) {
      if (!result.more) return result;
      const rows = query.kind === 'skyline' ? `${query.limit} events or ` : '';
      throw new RangecastError(
        'too_many',
        `The ${query.kind} answer is past the limit of ${rows}8 MiB. Narrow the filter.`,
      );
    },
  };
}

/** Each owner sends only its share of a page. If one has more, the merged rows end early, and further rounds fill the page. */
function pageRounds(query: RangeQuery): Rounds {
  let rows: ResultRow[] = [];
  let bytes = query.bytes ?? MAX_RESULT_BYTES;
  return {
    first: query,
    *take(result, last) {
      rows = rows.length === 0 ? result.rows : rows.concat(result.rows);
      const page = { rows, count: rows.length, more: result.more };
      if (!result.more || last || rows.length === query.limit) return page;
      const budget = new WorkBudget();
      for (const row of result.rows) {
        bytes -= bytesOfRow(row);
        if (budget.spend(1 / 2 + row.text.length / 1024)) yield;
      }
      if (bytes <= 0) return page;
      const after = rows[rows.length - 1].key;
      const { keys, withTtl } = query;
      return { kind: 'range', limit: query.limit - rows.length, bytes, after, keys, withTtl };
    },
  };
}
