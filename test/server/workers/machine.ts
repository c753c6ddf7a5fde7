/** One `rangecast serve --workers` as a real process, and what the tests do with it. */

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect } from 'vitest';
import { callBroker } from '../../../src/cli/http.js';
import { connect } from '../../../src/client/node.js';
import { jsonLines, startCli, stopProcesses } from '../../support/processes.js';
import { defer, until } from '../harness.js';

/** For a test's own files too. */
export const directory = mkdtempSync(join(tmpdir(), 'rangecast-workers-'));
afterAll(async () => {
  await stopProcesses();
  rmSync(directory, { recursive: true });
});

export const rangecast = (...args: string[]) => startCli(args);

/** `access` has the `token` and `ca` of a broker that needs them. */
export async function startMachine(flags: string[], access = {}) {
  const primary = rangecast('serve', '--port', '0', ...flags);
  const { url, port } = JSON.parse((await primary.waitFor('stdout', /.*\n/))[0]);
  const status = () => callBroker(url, 'GET', 'status', 'workers', access);
  return {
    primary,
    url,
    port,
    status,
    logged: (message: string) =>
      jsonLines(primary.stderr.replace(/.*$/, '')).filter(({ msg }) => msg === message),
    /** Resolves with the status once every worker is ready, and `condition` holds of it. */
    whole: (condition = (_status) => true) =>
      primary.until('every worker', async () => {
        // A worker that is killed may take the request with it.
        const now = await status().catch(() => undefined);
        return now?.ready && now.workers.every(({ ready }) => ready) && condition(now) && now;
      }),
  };
}

export async function open(url: string | string[], options = {}) {
  const client = await connect(url, options);
  defer(() => client.close().catch(() => {}));
  return client;
}

export function isRunning(pid: number) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

/** Runs a fault under steady traffic, and expects every event once and in order, with no gap. */
export async function expectNoLoss(writer, readers, fault: () => Promise<unknown>) {
  const gaps: unknown[] = [];
  const received = readers.map(() => []);
  for (const [i, reader] of readers.entries())
    await reader.subscribe('steady', {}, ({ n }) => received[i].push(n), { onGap: (gap) => gaps.push(gap) });
  const reached = (count: number) =>
    until(() => gaps.length > 0 || received.every((got) => got.length >= count));
  let sent = 0;
  const traffic = setInterval(() => writer.publish('steady', { n: sent++ }), 2);
  try {
    await reached(20);
    await fault();
    await reached(sent + 20);
  } finally {
    clearInterval(traffic);
  }
  await writer.flush();
  await reached(sent);
  expect(gaps).toEqual([]);
  for (const got of received) expect(got).toEqual(Array.from({ length: sent }, (_, n) => n));
}
