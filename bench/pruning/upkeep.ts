/** What one summary costs with very many inputs. */

import { parseFilter } from '../../src/filter/parse.js';
import { EventBlock } from '../../src/match/event-block.js';
import { encodeDelta } from '../../src/summary/delta.js';
import { regionsOf } from '../../src/summary/region.js';
import { Summary } from '../../src/summary/summary.js';
import { SummaryCopy } from '../../src/summary/summary-copy.js';

/** Calls between two readings of the clock. A pause is the longest such run, or the longest compaction. */
const RUN = 100;
const COMPACTIONS = 20;

/** Adds the filters, removes half, compactions, and removes the rest. `unwanted` events match no filter. */
export function measureUpkeep(inputs: unknown[], budget: number, unwanted: object[]): Record<string, number> {
  const filters = inputs.map((input) => parseFilter(input));
  const summary = new Summary(budget);
  let pause = 0;
  const timed = (work: () => void): number => {
    const before = process.cpuUsage();
    const start = performance.now();
    work();
    const wall = performance.now() - start;
    // Wall time counts other processes, and CPU time the collector's threads: each is an upper bound.
    const { user, system } = process.cpuUsage(before);
    const elapsed = Math.min(wall, (user + system) / 1000);
    pause = Math.max(pause, elapsed);
    return elapsed;
  };
  const microsecondsEach = (action: 'add' | 'remove', from: number, to: number): number => {
    let total = 0;
    for (let at = from; at < to; at += RUN) {
      total += timed(() => {
        for (const filter of filters.slice(at, at + RUN))
          for (const region of regionsOf(filter)) summary[action](region);
      });
    }
    return (1000 * total) / (to - from);
  };

  const add = microsecondsEach('add', 0, filters.length);
  const bytes = encodeDelta(summary.take());
  const copy = new SummaryCopy(budget);
  copy.apply(bytes);
  const marks = new Uint8Array(unwanted.length);
  copy.select(EventBlock.fromTexts(unwanted.map((event) => JSON.stringify(event))), marks);

  const remove = microsecondsEach('remove', 0, filters.length / 2);
  for (let i = 0; i < COMPACTIONS; i++) timed(() => Array.from(summary.compact()));
  microsecondsEach('remove', filters.length / 2, filters.length);
  return {
    'add µs': add,
    'remove µs': remove,
    'longest pause ms': pause,
    KiB: bytes.length / 1024,
    'unwanted passed %': (100 * marks.reduce((sum, mark) => sum + mark, 0)) / marks.length,
  };
}
