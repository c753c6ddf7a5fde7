import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { Agent } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { codeIn, docRows } from '../../support/docs.js';
import { jsonLines, ROOT } from '../../support/processes.js';
import { EventReader } from '../event-stream.js';
import { defer, http, Raw, serve, until } from '../harness.js';
import { directory, expectNoLoss, isRunning, open, rangecast, startMachine } from './machine.js';

const RESTARTING = 'a worker has ended; restarting it';

describe('three workers', () => {
  let machine: Awaited<ReturnType<typeof startMachine>>;
  const connections = (status) => status.workers.map(({ gauges }) => gauges.connections);
  const idle = () => machine.whole(({ gauges }) => gauges.connections === 0);

  beforeAll(async () => {
    const config = join(directory, 'broker.json');
    const timers = { handshake: 1500, request: 500, workerStall: 2000, drain: 500, linger: 200 };
    const limits = { connections: 8, spareSockets: 4 };
    writeFileSync(config, JSON.stringify({ workers: 3, id: 'a', timers, limits }));
    machine = await startMachine(['--config', config]);
    await until(async () => (await http(machine, '/readyz')).status === 200);
  });

  it('print one line, and are all ready once /readyz says so', async () => {
    const { url, port } = machine;
    expect(jsonLines(machine.primary.stdout)).toEqual([{ id: 'a', url, port }]);
    const { stdout } = await rangecast('status', '--url', url).exited;
    const workers = [1, 2, 3].map((n) => ({
      id: `a-${n}`,
      url: `${url}/workers/${n}`,
      ready: true,
      restarts: 0,
    }));
    expect(jsonLines(stdout)).toMatchObject([
      { id: 'a', url, ready: true, neighbors: [], lost: [], workers },
    ]);
    const started = machine.logged('a worker has started').map(({ worker }) => worker);
    expect(started.sort()).toEqual([1, 2, 3]);
  });

  it('share the clients, and add up their figures', async () => {
    const clients = [];
    for (let i = 0; i < 9; i++) clients.push(await Raw.open(machine.url));
    for (const client of clients) await client.ask({ op: 'sub', stream: 's' });
    expect((await http(machine, '/streams/s', { body: '{"n":1}' })).json).toEqual({ published: 1 });
    await until(() => clients.every(({ events }) => events.length === 1));
    const status = await machine.status();
    expect(status).toMatchObject({ counters: { published: 1, delivered: 9 }, gauges: { connections: 9 } });
    const survey = (await http(machine, '/survey')).json;
    for (const listed of [status.clients.worst, survey.brokers.flatMap(({ clients }) => clients.worst)]) {
      expect(listed.map(({ address }) => address).sort()).toEqual(
        clients.map(({ ws }) => `127.0.0.1:${ws._socket.localPort}`).sort(),
      );
      expect(new Set(listed.map(({ broker }) => broker))).toEqual(new Set(['a-1', 'a-2', 'a-3']));
    }
    // An HTTP connection that is kept alive counts as load too.
    expect(Math.min(...connections(status))).toBeGreaterThanOrEqual(2);
  });

  it('each take a POST that is sent again, resume an event stream, and answer for the values', async () => {
    await idle();
    const first = await EventReader.open(machine, '/streams/cars');
    const start = await until(() => first.lastId);
    const post = (id: string) => {
      const headers = { 'idempotency-key': id, connection: 'upgrade, close', upgrade: 'h2c' };
      return http(machine, '/streams/cars?key=id', { body: JSON.stringify({ id }), headers, agent: false });
    };
    // Open streams go to different workers, and each changes which one has the fewest sockets.
    const readers = [first];
    while (readers.length < 4 || connections(await machine.status()).includes(0)) {
      expect((await post('a')).json).toEqual({ published: 1 });
      readers.push(await EventReader.open(machine, '/streams/cars', start));
    }
    await post('b');
    for (const reader of readers)
      expect((await reader.take(2)).map(({ id }) => id).sort()).toEqual(['a', 'b']);
    const call = { agent: false };
    expect((await http(machine, '/values/cars?key=a', { ...call, method: 'DELETE' })).status).toBe(200);
    expect((await http(machine, '/values/cars', call)).json.events).toEqual([{ id: 'b' }]);
    expect((await http(machine, '/streams', call)).json.streams).toContainEqual({
      name: 'cars',
      values: 1,
      fences: 0,
    });
  });

  it('serve every metric of one broker for each worker, and those that the docs add', async () => {
    const series = ({ text }) => text.split('\n').flatMap((line) => /^\w\S*/.exec(line) ?? []);
    const added = docRows('workers.md', 'Metrics').flatMap(([name]) => codeIn(name));
    const expected = [...series(await http(await serve(), '/metrics')), ...added].flatMap((name) =>
      [1, 2, 3].map((n) =>
        name.endsWith('}') ? `${name.slice(0, -1)},worker="${n}"}` : `${name}{worker="${n}"}`,
      ),
    );
    const page = await http(machine, '/metrics');
    expect(series(page).sort()).toEqual(expected.sort());
    const types = page.text.match(/^# TYPE .*/gm);
    expect(types).toEqual([...new Set(types)]);
    expect(page.text).toContain('rangecast_worker_up{worker="3"} 1');
  });

  it("serve clients and HTTP at a worker's URL too", async () => {
    const client = await Raw.open(`${machine.url}/workers/9`);
    expect(await client.ask({ op: 'hello' })).toMatchObject({ op: 'welcome' });
    expect((await http(machine, '/workers/2/status')).json.id).toBe('a');
    const { brokers } = (await http(machine, '/survey')).json;
    expect(brokers.map(({ id }) => id).sort()).toEqual(['a-1', 'a-2', 'a-3']);
  });

  it('refuse a link from a web page', async () => {
    for (const n of [1, 2, 3]) {
      const link = Raw.open(`${machine.url}/workers/${n}/mesh`, { origin: 'http://localhost' });
      await expect(link).rejects.toThrow('403');
    }
  });

  it('drop sockets beyond the limit of each, and those that never finish their headers', async () => {
    const sockets = Array.from({ length: 40 }, () => connect(machine.port, '127.0.0.1'));
    const answers = await Promise.all(
      sockets.map(async (socket) => {
        socket.write('GET /healthz HTTP/1.1\r\n');
        return Buffer.concat(await socket.toArray().catch(() => [])).toString();
      }),
    );
    const timedOut = answers.filter((answer) => answer.startsWith('HTTP/1.1 408')).length;
    expect(timedOut).toBeGreaterThanOrEqual(12);
    expect(timedOut).toBeLessThanOrEqual(36);
  });

  it('lose no event or value when one crashes, and get it back after a delay that grows', async () => {
    await idle();
    const writer = await open(machine.url);
    const victim = (await machine.status()).workers.findIndex(({ gauges }) => gauges.connections === 0);
    const readers = [];
    while (connections(await machine.status())[victim] === 0) readers.push(await open(machine.url));
    await writer.publish(
      'vans',
      Array.from({ length: 200 }, (_, id) => ({ id })),
      { key: 'id' },
    );
    await expectNoLoss(writer, readers, async () => {
      const before = await machine.status();
      process.kill(before.workers[victim].pid, 'SIGKILL');
      await until(() => machine.logged(RESTARTING).length === 1);
      expect((await http(machine, '/readyz', { agent: false })).status).toBe(200);
      expect((await machine.status()).counters.delivered).toBeGreaterThanOrEqual(before.counters.delivered);
    });
    const after = await machine.whole(({ workers }) => workers[victim].restarts === 1);
    expect(after.lost).toEqual([]);
    const values = await until(() => writer.query('vans').then((answer) => !answer.partial && answer));
    expect(values.events).toHaveLength(200);

    // One that stands still is left out of the status, and then replaced. It gets at most one of two requests.
    process.kill(after.workers[victim].pid, 'SIGSTOP');
    const { workers } = await Promise.any([machine.status(), machine.status()]);
    expect(workers.map(({ ready }) => ready)).toEqual([0, 1, 2].map((i) => i !== victim));
    await machine.whole(({ workers }) => workers[victim].restarts === 2);
    expect(machine.logged('killing a worker that has stalled')).toMatchObject([{ worker: victim + 1 }]);
    expect(machine.logged(RESTARTING)).toMatchObject([
      { worker: victim + 1, cause: 'SIGKILL', delayMs: 100 },
      { worker: victim + 1, cause: 'SIGKILL', delayMs: 200 },
    ]);
  });

  it('stop being ready at SIGTERM, exit with status 1 if one cannot drain, and leave no process', async () => {
    const pids = (await machine.whole()).workers.map(({ pid }) => pid);
    // A connection that is kept alive stays with its worker, so another is frozen.
    const agent = new Agent({ keepAlive: true, maxSockets: 1 });
    defer(() => agent.destroy());
    const frozen = (await http(machine, '/survey', { agent })).json.self === 'a-1' ? 2 : 1;
    process.kill(pids[frozen - 1], 'SIGSTOP');
    machine.primary.signal('SIGTERM');
    await until(async () => (await http(machine, '/readyz', { agent })).status === 503);
    const { status, stderr } = await machine.primary.exited;
    expect(status).toBe(1);
    expect(stderr).toContain(`rangecast serve: Not every worker has drained. These have not: ${frozen}.`);
    expect(pids.filter(isRunning)).toEqual([]);
  });
});

it('serves the dashboard, and leaves no worker behind when the primary is killed', async () => {
  // Not a `NodeProcess`, whose own guard would end the workers. It runs from the sources.
  const command = ['--import', 'tsx', 'src/cli/main.ts', 'serve', '--port', '0'];
  const primary = spawn(process.execPath, command, { cwd: ROOT, env: { RANGECAST_WORKERS: '2' } });
  defer(() => primary.kill('SIGKILL'));
  let log = '';
  primary.stderr.on('data', (text) => {
    log += text;
  });
  const address = JSON.parse(await once(primary.stdout, 'data'));
  expect((await http(address, '/')).text).toContain('<title>');
  await until(() => log.match(/a worker has started/g)?.length === 2);
  primary.kill('SIGKILL');
  // The workers share the primary's standard error, so it ends only when the last of them has.
  await once(primary.stderr, 'end');
  expect(log).not.toContain('"stopped"');
});

it.concurrent.each([
  [['--workers', '0'], 2, '"workers" must be auto, or a whole number from 1 to 64.'],
  [['--workers', '2', '--id', 'x'.repeat(62)], 2, '"id" must have at most 61 characters'],
  [['--workers', '2', '--jwt-public-key', 'LICENSE'], 2, 'PEM'],
])('refuses %j', async (flags, status, message) => {
  const outcome = await rangecast('serve', '--port', '0', ...flags).exited;
  expect(outcome).toMatchObject({ status, stdout: '', stderr: expect.stringContaining(message) });
});
