import { afterEach, expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import {
  BrokerProcess,
  jsonLines,
  NodeProcess,
  runCli,
  startCli,
  stopProcesses,
} from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import {
  bridgeRig,
  collect,
  natsRig,
  numbers,
  owned,
  range,
  readyBroker,
  until,
  untilLength,
} from './rig.js';

afterEach(stopProcesses);

const distinct = (list) => [...new Set(list)];

async function bridgeProcess(...flags) {
  const process = startCli(['bridge', ...flags]);
  await process.waitFor('stdout', /"ready":true/);
  return process;
}

/** Runs `step` again and again until the returned function is called, which gives the number of steps. */
function keepGoing(step) {
  let going = true;
  const steps = (async () => {
    let n = 0;
    for (; going && n < 20_000; n++)
      await Promise.all([step(n), new Promise((resolve) => setTimeout(resolve, 2))]);
    return n;
  })();
  return () => {
    going = false;
    return steps;
  };
}

describeWith('nats-server')('rangecast bridge', () => {
  it('loses nothing either way in JetStream mode when it is killed under load', async () => {
    const { server, manager, broker, client, store, stored } = await bridgeRig();
    await manager.streams.add({ name: 'IN', subjects: ['in'] });
    await manager.streams.add({ name: 'OUT', subjects: ['out'] });
    const flags = [
      '--nats',
      server.url,
      '--url',
      broker.url,
      '--jetstream',
      '--in',
      'in=a',
      '--out',
      'b=out',
    ];
    const inMesh = await collect(client, 'a');
    const first = await bridgeProcess(...flags);
    const stop = keepGoing((n) => Promise.all([store('in', { n }), client.publish('b', { n })]));
    await untilLength(inMesh, 200);
    // Frozen first, it dies holding messages that it has not passed on.
    first.signal('SIGSTOP');
    const unacknowledged = async () => (await manager.consumers.list('IN').next())[0];
    await until(async () =>
      expect(await unacknowledged()).not.toMatchObject({ num_ack_pending: 0, num_pending: 0 }),
    );
    await first.stop('SIGKILL');
    const second = await bridgeProcess(...flags);
    const count = await stop();
    await until(() => expect(distinct(numbers(inMesh))).toHaveLength(count));
    expect(distinct(numbers(inMesh))).toEqual(range(0, count));
    expect((await stored('OUT', count)).map((message) => message.json().n)).toEqual(range(0, count));
    const { status, stdout } = await second.stop('SIGTERM');
    expect(status).toBe(0);
    expect(jsonLines(stdout)[1].counters).toMatchObject({ rejected: 0, dropped: 0, gaps: 0 });
  });

  it('has its out-route taken over from its cursor while it is frozen, and then stands by', async () => {
    const { server, broker, client, bridge, listen } = await bridgeRig();
    const flags = ['--nats', server.url, '--url', broker.url, '--out', 's=x', '--filter', 'n >= 0'];
    const frozen = await bridgeProcess(...flags);
    await bridge({ out: [{ stream: 's', subject: 'x', filter: 'n >= 0' }] });
    const onNats = await listen('x');
    frozen.signal('SIGSTOP');
    await client.publish(
      's',
      range(-5, 100).map((n) => ({ n })),
    );
    await untilLength(onNats, 100);
    frozen.signal('SIGCONT');
    await frozen.waitFor('stderr', /standing by/);
    expect(jsonLines((await frozen.stop()).stdout)[1].counters.out).toBe(0);
    expect(onNats.map((message) => message.json().n)).toEqual(range(0, 100));
  });

  it('exits with 2 for wrong usage, and with 1 and no secret for refused credentials', async () => {
    const { server } = await natsRig({ config: 'authorization { token: right }' }, { token: 'right' });
    const [usage, refused] = await Promise.all([
      runCli(['bridge', '--nats', server.url, '--out', 's=a.*']),
      runCli(['bridge', '--nats', server.url.replace('//', '//hunter2@'), '--in', 'a=s']),
    ]);
    expect(usage).toMatchObject({ status: 2, stderr: expect.stringContaining('wildcards') });
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining('refused the credentials') });
    expect(refused.stderr).not.toContain('hunter2');
  });
});

describeWith('nats-server')('the example', () => {
  it('shows the vehicle in view and the alert', async () => {
    const { server } = await natsRig();
    const env = { TSX_TSCONFIG_PATH: 'test/examples/tsconfig.json' };
    const { status, stdout } = await new NodeProcess(['examples/nats-bridge.mjs', server.url], { env })
      .exited;
    expect(stdout).toMatch(/^in view: .*"bus-7".*"city":"oslo"\}\nspeeding\.bergen: .*"van-2".*\n$/);
    expect(status).toBe(0);
  });
});

describeWith('nats-server')('brokers with a journal', () => {
  it("lose no acknowledged event when the publisher's own broker is killed under load", async () => {
    const { server } = await natsRig();
    const survivor = await readyBroker({ journal: { url: server.url } });
    const doomed = await BrokerProcess.start(['--journal', server.url, '--join', survivor.url]);
    const reader = await owned(connect(survivor.url));
    const gaps = [];
    const live = await collect(reader, 's', {}, { onGap: (gap) => gaps.push(gap) });
    // This one is away, so all that it gets must come from the journal.
    const away = await reader.subscribe('s', { odd: true });
    await away.close();

    // It neither fails over nor sends again, so nothing makes up for a loss.
    const publisher = await owned(connect(doomed.url, { discover: false, closeTimeout: 0, onError() {} }));
    let acknowledged = 0;
    const stop = keepGoing((step) => {
      const events = range(step * 50, step * 50 + 50).map((n) => ({ n, odd: n % 2 === 1 }));
      publisher.publish('s', events).then(
        () => {
          acknowledged = Math.max(acknowledged, step * 50 + 50);
        },
        () => {},
      );
    });
    await until(() => expect(acknowledged).toBeGreaterThan(5000));
    await doomed.stop('SIGKILL');
    await stop();

    const resumed = await collect(
      reader,
      's',
      { odd: true },
      { cursor: away.cursor, onGap: (gap) => gaps.push(gap) },
    );
    await Promise.all([untilLength(live, acknowledged), untilLength(resumed, acknowledged / 2)]);
    expect(numbers(live)).toEqual(range(0, live.length));
    expect(numbers(resumed)).toEqual(range(0, resumed.length).map((i) => 2 * i + 1));
    expect(gaps).toEqual([]);
  });

  it('resume a cursor, replay from a time and restore current values after all have been killed', async () => {
    const { server } = await natsRig();
    const first = await BrokerProcess.start(['--journal', server.url]);
    const second = await BrokerProcess.start(['--journal', server.url, '--join', first.url]);
    const options = { discover: false };
    const [writer, reader] = await Promise.all(
      [first, second].map(({ url }) => owned(connect(url, options))),
    );
    const publish = (client, from, to) =>
      client.publish(
        's',
        range(from, to).map((n) => ({ n })),
      );

    const seen = [];
    const subscription = await reader.subscribe('s', 'n >= 10', (event) => seen.push(event.n));
    await publish(writer, 0, 100);
    await untilLength(seen, 90);
    await subscription.close();
    await new Promise((resolve) => setTimeout(resolve, 50));
    const since = Date.now();
    await new Promise((resolve) => setTimeout(resolve, 50));
    await publish(writer, 100, 200);
    for (const v of [1, 2])
      await writer.publish(
        'cars',
        range(0, 50).map((n) => ({ n, v })),
        { key: 'n' },
      );
    await writer.delete('cars', 49);
    await Promise.all([writer.close(), reader.close()]);
    await Promise.all([first.stop('SIGKILL'), second.stop('SIGKILL'), server.restart()]);

    const again = (broker, join) =>
      readyBroker({ port: Number(new URL(broker.url).port), join, journal: { url: server.url } });
    await again(first, []);
    await again(second, [first.url]);
    const client = await owned(connect(second.url));
    const gaps = [];
    const onGap = (gap) => gaps.push(gap);
    const resumed = await collect(client, 's', 'n >= 10', { cursor: subscription.cursor, onGap });
    const past = await collect(client, 's', 'n < 150', { since, onGap });
    await Promise.all([untilLength(resumed, 100), untilLength(past, 50)]);
    await publish(client, 200, 210);
    await untilLength(resumed, 110);
    expect(numbers(resumed)).toEqual(range(100, 210));
    expect(numbers(past)).toEqual(range(100, 150));
    expect(gaps).toEqual([]);
    const { events } = await client.query('cars');
    expect(events.sort((a, b) => a.n - b.n)).toEqual(range(0, 49).map((n) => ({ n, v: 2 })));
  });

  it('make publishes wait while the journal is unreachable, then fail them clearly', async () => {
    const { server } = await natsRig();
    const journal = { url: server.url };
    const [patient, hasty] = await Promise.all([
      readyBroker({ journal, timers: { publish: 50_000 } }),
      readyBroker({ journal: { ...journal, name: 'hasty' }, timers: { publish: 300 } }),
    ]);
    const [waiter, failer] = await Promise.all(
      [patient, hasty].map(({ url }) => owned(connect(url, { onError() {} }))),
    );
    const events = await collect(waiter, 's');
    await server.stop();
    let acknowledged = false;
    const waiting = waiter.publish('s', { n: 0 }).then(() => {
      acknowledged = true;
    });
    for (const options of [{}, { key: 'n' }]) {
      await expect(failer.publish('s', { n: 0 }, options)).rejects.toMatchObject({
        code: 'journal_unavailable',
        message: expect.stringContaining(`NATS at ${server.url} is unreachable`),
      });
    }
    expect(acknowledged).toBe(false);
    await server.restart();
    await waiting;
    await untilLength(events, 1);
    expect(events).toEqual([{ n: 0 }]);
  });
});
