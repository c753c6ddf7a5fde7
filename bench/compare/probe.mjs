// Loaded into a benchmark's broker. It answers each request with the memory in use, the bytes on its links,
// and the longest pause of the event loop since `watch`, or its longest turn since `watch turns`.
// For `collect`, it collects garbage first.
import { subscribe } from 'node:diagnostics_channel';
import { existsSync, readFileSync } from 'node:fs';
import { monitorEventLoopDelay } from 'node:perf_hooks';

const delays = monitorEventLoopDelay({ resolution: 5 });
const dialled = [];
subscribe('net.client.socket', ({ socket }) => dialled.push(socket));

const SCHEDSTAT = '/proc/thread-self/schedstat';
const cpuMs = existsSync(SCHEDSTAT)
  ? () => Number.parseInt(readFileSync(SCHEDSTAT, 'utf8'), 10) / 1e6
  : () => performance.now();
let longestTurnMs = 0;

function watchTurns() {
  let last = cpuMs();
  setInterval(() => {
    const now = cpuMs();
    longestTurnMs = Math.max(longestTurnMs, now - last);
    last = now;
  }, 5);
}

process.on('message', (request) => {
  if (request === 'watch turns') watchTurns();
  if (request === 'watch') {
    delays.reset();
    delays.enable();
  }
  const longestPauseMs = delays.max / 1e6;
  if (request === 'collect') for (let i = 0; i < 3; i++) globalThis.gc();
  const { heapUsed, external, rss } = process.memoryUsage();
  const dialledBytes = dialled.reduce((sum, socket) => sum + socket.bytesRead + socket.bytesWritten, 0);
  process.send({ held: heapUsed + external, resident: rss, longestPauseMs, longestTurnMs, dialledBytes });
});
