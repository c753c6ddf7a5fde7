import { getHeapStatistics, setFlagsFromString } from 'node:v8';

/** Well past the 32 MiB of dead buffers at which V8 runs a minor collection. */
const GROWTH_BYTES = 96 * 2 ** 20;
const PERIOD_MS = 1000;

/**
 * Lets a small heap grow by a fixed amount between major collections. V8 counts buffers against the heap's
 * own allowance, and a busy broker fills that with frames ten times a second, although a minor collection
 * would free them all. It acts on the whole process, so it is for one that only runs a broker.
 */
export function tuneHeapGrowth(): void {
  let percent = 0;
  const adjust = (): void => {
    // 0 is V8's own policy, which already lets a larger heap grow by enough.
    const wanted = 100 * Math.floor(GROWTH_BYTES / getHeapStatistics().used_heap_size);
    if (wanted !== percent) setFlagsFromString(`--heap-growing-percent=${wanted}`);
    percent = wanted;
  };
  adjust();
  setInterval(adjust, PERIOD_MS).unref();
}
