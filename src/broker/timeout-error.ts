import type { LogContext } from '../log/journal.js';
import { RangecastError } from '../protocol/errors.js';

/** Why a request has waited past its deadline. Nothing of it has been published. */
export function timeoutError({ journal, timers, memory }: LogContext, serving: boolean): RangecastError {
  if (!serving) return new RangecastError('not_ready', 'This broker has not joined its mesh yet.');
  if (journal?.writable === false) {
    return new RangecastError(
      'journal_unavailable',
      `Nothing was published, because of the journal: ${journal.unwritableReason}.`,
    );
  }
  if (memory.tight) {
    const cause = `Nothing was published: the broker stayed short of memory for ${timers.publish} ms (the limit memoryBytes).`;
    return new RangecastError('memory_full', cause);
  }
  return new RangecastError(
    'unavailable',
    `Nothing was published: the mesh stayed busy for ${timers.publish} ms.`,
  );
}
