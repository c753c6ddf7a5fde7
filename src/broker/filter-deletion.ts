import type { FaultBoundary } from '../core/fault-boundary.js';
import type { Filter } from '../filter/box.js';
import type { BrokerContext } from '../protocol/context.js';
import { RangecastError } from '../protocol/errors.js';
import type { MeshAnswer, QueryService } from '../store/query-service.js';

const PAGE_KEYS = 10_000;

export interface FilterDeletion {
  readonly stream: string;
  readonly filter: Filter;
  remove(keys: readonly string[], done: (error?: RangecastError) => void): void;
}

/** Finds the values inside a filter page by page, and has each page removed. `done` gets how many were found. */
export function deleteByFilter(
  { clock, timers, limits }: BrokerContext,
  queries: Pick<QueryService, 'ask'>,
  boundary: FaultBoundary,
  { stream, filter, remove }: FilterDeletion,
  done: (outcome: number | RangecastError) => void,
): void {
  let count = 0;
  let whole = true;
  const take = ({ result: { rows, more }, partial, refusal }: MeshAnswer): void => {
    whole &&= !partial;
    remove(
      rows.map(({ key }) => key),
      (error = refusal) => {
        count += rows.length;
        if (error !== undefined)
          done(new RangecastError(error.code, `${error.message} Up to ${count} values have been deleted.`));
        else if (more && rows.length > 0) boundary.soon(() => ask(rows[rows.length - 1].key));
        else if (whole) done(count);
        else
          done(
            new RangecastError(
              'unavailable',
              `${count} values have been deleted, but a broker that did not answer may have more.`,
            ),
          );
      },
    );
  };
  const ask = (after?: string): void => {
    const query = { kind: 'range', limit: Math.min(PAGE_KEYS, limits.queryResults), after } as const;
    queries.ask(stream, query, filter, clock.now() + timers.request, boundary.wrap(take));
  };
  ask();
}
