// Loaded into a benchmark's broker. It answers each request with the memory in use and the longest pause of
// the event loop since `watch`. For `collect`, it collects garbage first.
import { monitorEventLoopDelay } from 'node:perf_hooks';

const delays = monitorEventLoopDelay({ resolution: 5 });

process.on('message', (request) => {
  if (request === 'watch') {
    delays.reset();
    delays.enable();
  }
  const longestPauseMs = delays.max / 1e6;
  if (request === 'collect') for (let i = 0; i < 3; i++) globalThis.gc();
  const { heapUsed, external, rss } = process.memoryUsage();
  process.send({ held: heapUsed + external, resident: rss, longestPauseMs });
});
