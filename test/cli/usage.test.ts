import { createServer } from 'node:net';
import { afterEach, expect, test } from 'vitest';
import { startBroker } from '../../src/server/start-broker.js';
import { selfSigned } from '../server/certificate.js';
import { runCli, startCli, stopProcesses } from '../support/processes.js';

afterEach(stopProcesses);

/** A server of this test's own that hangs up on everyone, and counts them. */
async function withDeadEnd(run) {
  let connections = 0;
  const server = createServer((socket) => {
    connections++;
    socket.destroy();
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  try {
    await run(`ws://127.0.0.1:${server.address().port}`);
    return connections;
  } finally {
    server.close();
  }
}

test('the help lists every command', async () => {
  const { status, stdout } = await runCli(['--help']);
  expect(status).toBe(0);
  for (const name of ['serve', 'pub', 'sub', 'query', 'del', 'status', 'token', 'bridge', 'demo']) {
    expect(stdout).toMatch(new RegExp(`^  ${name} `, 'm'));
  }
});

test.each([
  [['sub', 'quakes', '{"mag": [6, 4]}'], /^rangecast sub: bad filter: .*mag/],
  [['pub', 'quakes', '--ttl', '5'], /--ttl needs --key/],
  [['pub', 'quakes', '--rate', '0'], /--rate.*above 0/],
  [['query', 'vans', '--skyline', 'price=low'], /min or max/],
  [['sub'], /missing required argument 'STREAM'/],
])('%j is wrong usage, in one line and before connecting', async (args, message) => {
  const connections = await withDeadEnd(async (url) => {
    const { status, stdout, stderr } = await runCli([...args, '--url', url]);
    expect({ status, stdout }).toEqual({ status: 2, stdout: '' });
    expect(stderr.split('\n')).toEqual([expect.stringMatching(message), '']);
  });
  expect(connections).toBe(0);
});

test('a broker that cannot be reached is a failure that names the address, even with the input open', async () => {
  await withDeadEnd(async (url) => {
    const { status, stderr } = await startCli(['pub', 'quakes'], { env: { RANGECAST_URL: url } }).exited;
    expect(status).toBe(1);
    expect(stderr.split('\n')).toEqual([expect.stringContaining(`Could not connect to ${url}`), '']);
  });
});

test.each([
  ['ws', selfSigned(), /starts with wss:/],
  ['wss', undefined, /starts with ws:/],
])('%s:// for a broker that serves the other is a failure that says so', async (scheme, tls, advice) => {
  const broker = await startBroker({ port: 0, tls });
  const outcome = await runCli(['sub', 's', '--url', `${scheme}://127.0.0.1:${broker.port}`]);
  await broker.close();
  expect(outcome).toMatchObject({ status: 1, stderr: expect.stringMatching(advice) });
});

test('a reader that leaves early is no failure', async () => {
  const run = startCli([
    'pub',
    'zips',
    'node_modules/vega-datasets/data/zipcodes.csv',
    '--dry-run',
    '--text',
    'zip_code',
  ]);
  run.child.stdout.once('data', () => run.child.stdout.destroy());
  expect(await run.exited).toMatchObject({ status: 0, stderr: '' });
});
