/** Workers with brokers that stand for other machines. Those know only the shared port. */

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it } from 'vitest';
import { callBroker } from '../../../src/cli/http.js';
import { startNatsServer } from '../../support/nats-server.js';
import { stopProcesses } from '../../support/processes.js';
import { describeWith } from '../../support/programs.js';
import { selfSigned } from '../certificate.js';
import { defer, http, jwtSecret, listen, meshSecret, serve, token, until } from '../harness.js';
import { directory, expectNoLoss, isRunning, open, rangecast, startMachine } from './machine.js';

afterEach(stopProcesses);

const ids = (brokers) => brokers.map(({ id }) => id).sort();

it('links two machines over TLS through their ports, and hands values over at SIGTERM', async () => {
  const { cert, key } = selfSigned();
  const config = join(directory, 'tls.json');
  writeFileSync(join(directory, 'cert'), cert);
  writeFileSync(join(directory, 'key'), key);
  const settings = { workers: 2, jwtSecret, meshSecret, tlsCert: 'cert', tlsKey: 'key', tlsCa: 'cert' };
  writeFileSync(config, JSON.stringify(settings));
  const access = {
    ca: cert,
    tls: { ca: cert },
    token: await token({ monitor: true, publish: ['*'], subscribe: ['*'] }),
  };
  const a = await startMachine(['--config', config, '--id', 'a', '--position=8,50'], access);
  const b = await startMachine(['--config', config, '--id', 'b', '--join', a.url], access);
  const { workers, neighbors } = await a.whole((status) => status.neighbors.length === 2);
  await b.whole((status) => status.neighbors.length === 2);
  expect(neighbors.map(({ url }) => url).sort()).toEqual([`${b.url}/workers/1`, `${b.url}/workers/2`]);
  expect(workers.map(({ position }) => position)).toEqual([
    [8, 50],
    [8, 50],
  ]);
  await expect(callBroker(a.url, 'GET', 'status', 'workers', { ca: cert })).rejects.toThrow('needs a token');

  // Whichever worker takes its socket, the link reaches the one that it names, which checks the secret.
  for (const worker of [1, 2]) {
    await listen({ join: `${a.url}/workers/${worker}`, meshSecret: `not ${meshSecret}`, tls: { ca: cert } });
    const refusals = () => a.logged('a link failed to prove the mesh secret');
    await until(() => refusals().length === worker);
    expect(refusals().at(-1)).toMatchObject({ worker, remote: '127.0.0.1' });
  }

  const [writer, reader] = [await open([a.url, b.url], access), await open([a.url, b.url], access)];
  await writer.publish(
    'vans',
    Array.from({ length: 500 }, (_, id) => ({ id })),
    { key: 'id' },
  );
  // Each machine is a zone, so it holds every value.
  for (const machine of [a, b]) expect((await machine.status()).gauges.keys).toBeGreaterThanOrEqual(500);
  await expectNoLoss(writer, [reader], async () => {
    // As a supervisor or a terminal does, which signals every process.
    a.primary.signal('SIGTERM');
    for (const { pid } of workers) process.kill(pid, 'SIGTERM');
    expect((await a.primary.exited).status).toBe(0);
  });
  expect(workers.map(({ pid }) => pid).filter(isRunning)).toEqual([]);
  const values = await until(() => reader.query('vans').then((answer) => !answer.partial && answer));
  expect(values.events).toHaveLength(500);
  expect(await b.status()).toMatchObject({ neighbors: [], lost: [] });
});

it('is not ready until it has reached its join address, and leaves all values there when it stops', async () => {
  const [absent, own] = [await listen(), await listen()];
  await Promise.all([absent.close(), own.close()]);
  const url = `ws://localhost:${own.port}`;
  // The same list on every machine has each one's own address too.
  const flags = [
    '--workers=3',
    `--port=${own.port}`,
    '--advertise',
    url,
    '--join',
    url,
    '--join',
    absent.url,
  ];
  const machine = await startMachine(flags);
  await until(() => machine.logged('Cannot reach a join address; will keep trying').length > 0);
  expect((await http(machine, '/healthz')).status).toBe(200);
  expect((await http(machine, '/readyz')).status).toBe(503);
  expect(machine.logged('a worker has started')).toHaveLength(1);

  const other = await serve({ port: absent.port });
  const { workers } = await machine.whole();
  expect(workers.map((worker) => worker.url)).toEqual([1, 2, 3].map((n) => `${url}/workers/${n}`));
  const client = await open(machine.url);
  await client.publish(
    'vans',
    Array.from({ length: 2000 }, (_, id) => ({ id })),
    { key: 'id' },
  );
  await client.close();
  expect((await machine.primary.stop()).status).toBe(0);
  expect(other.status()).toMatchObject({ lost: [], gauges: { keys: 2000 } });
});

it('has a crashed worker known as gone, a silent machine forgotten by its id, and a taken id refused', async () => {
  const timers = { heartbeatMs: 100, suspectMs: 600, deadMs: 1200, request: 600 };
  const other = await serve({ timers });
  const flags = ['--workers', '2', '--id', 'a', '--join', other.url, '--timer', 'heartbeatMs=100'];
  const machine = await startMachine(flags);
  const { workers } = await machine.whole(() => other.status().neighbors.length === 2);
  expect(ids(other.status().neighbors)).toEqual(['a-1', 'a-2']);

  const twin = await rangecast('serve', '--port', '0', ...flags).exited;
  expect(twin.status).toBe(1);
  expect(twin.stderr).toMatch(/rangecast serve: The id a-(\d) is in use by the broker at \S+\/workers\/\1\./);

  // The port stays open, so it is another worker's answer that shows that this one has gone.
  process.kill(workers[0].pid, 'SIGKILL');
  const successor = await until(async () => {
    const [{ restarts, pid }] = (await machine.status().catch(() => ({ workers }))).workers;
    return restarts === 1 && pid;
  });
  process.kill(successor, 'SIGSTOP');
  try {
    const client = await open(other.url);
    await until(async () => !(await client.query('vans')).partial);
    expect(other.status().lost).toEqual([]);
  } finally {
    process.kill(successor, 'SIGCONT');
  }
  const restarted = await machine.whole(() => other.status().neighbors.length === 2);

  const pids = [machine.primary.child.pid, ...restarted.workers.map(({ pid }) => pid)];
  for (const pid of pids) process.kill(pid, 'SIGSTOP');
  try {
    await until(() => other.status().lost.length === 2);
    expect((await http(other, '/forget?broker=a', { method: 'POST' })).json).toEqual({ forgotten: 'a' });
    expect(other.status().lost).toEqual([]);
  } finally {
    for (const pid of pids) process.kill(pid, 'SIGKILL');
  }
});

describeWith('nats-server')('with a journal', () => {
  it('loses no event or value when every worker crashes at once', async () => {
    const nats = await startNatsServer();
    defer(() => nats.close());
    const machine = await startMachine(['--workers', '2', '--journal', nats.url]);
    const { workers, journal } = await machine.whole();
    const figure = expect.any(Number);
    expect(journal).toEqual({ writable: true, losses: 0, delay: figure, records: figure, keptSince: figure });
    const [writer, reader] = [await open(machine.url), await open(machine.url)];
    await writer.publish(
      'vans',
      Array.from({ length: 100 }, (_, id) => ({ id })),
      { key: 'id' },
    );
    await expectNoLoss(writer, [reader], async () => {
      for (const { pid } of workers) process.kill(pid, 'SIGKILL');
      await machine.whole((status) => status.workers.every(({ restarts }) => restarts === 1));
    });
    const values = await until(() => reader.query('vans').then((answer) => !answer.partial && answer));
    expect(values.events).toHaveLength(100);
    await Promise.all([writer.close(), reader.close()]);
  });
});
