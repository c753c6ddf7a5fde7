import { expect, it } from 'vitest';
import { connect } from '../../../src/client/node.js';
import { describeWith } from '../../support/programs.js';
import {
  bridgeRig,
  collect,
  natsRig,
  numbers,
  owned,
  range,
  readyBroker,
  sorted,
  until,
  untilLength,
} from '../rig.js';

const numbersOn = (messages) => messages.map((message) => message.json().n);
const total = (bridges, counter) => bridges.reduce((sum, bridge) => sum + bridge.counters[counter], 0);
const closeAll = (bridges) => Promise.all(bridges.map((bridge) => bridge.close()));

describeWith('nats-server')('several bridges', () => {
  it.each([{ jetstream: false }, { jetstream: true }, { jetstream: false, key: 'n' }])(
    'map one subject both ways with no loop or repeat (%j)',
    async ({ jetstream, key }) => {
      const { nats, manager, broker, client, bridge, listen } = await bridgeRig();
      if (jetstream) await manager.streams.add({ name: 'X', subjects: ['x.*'] });
      const second = await readyBroker({ join: [broker.url] });
      const routes = {
        in: [{ subject: 'x.*', stream: 's', jetstream, key }],
        out: [{ stream: 's', subject: 'x.{to}', jetstream }],
      };
      const bridges = await Promise.all([bridge(routes), bridge({ ...routes, url: second.url })]);
      bridges.push(await bridge(routes));
      const [inMesh, onNats] = await Promise.all([collect(client, 's'), listen('x.*')]);
      const events = range(0, 400).map((n) => ({ n, to: `t${n % 3}` }));
      for (const event of events.slice(0, 200)) nats.publish('x.from', JSON.stringify(event));
      await client.publish('s', events.slice(200), { key });
      // Each event is held back once, where it would turn round; after that nothing is in flight.
      await until(() => expect(total(bridges, 'looped')).toBeGreaterThanOrEqual(400));
      await Promise.all([untilLength(inMesh, 400), untilLength(onNats, 400)]);
      await closeAll(bridges);
      expect(['in', 'out', 'looped'].map((counter) => total(bridges, counter))).toEqual([200, 200, 400]);
      expect(inMesh.sort((a, b) => a.n - b.n)).toEqual(events);
      expect(sorted(numbersOn(onNats))).toEqual(range(0, 400));
    },
  );

  it('end a cycle through two streams and two subjects, each leg in its own bridge', async () => {
    const { nats, client, bridge, listen } = await bridgeRig();
    const bridges = await Promise.all([
      bridge({ in: [{ subject: 'a', stream: 's' }] }),
      bridge({ out: [{ stream: 's', subject: 'b' }] }),
      bridge({ in: [{ subject: 'b', stream: 't' }] }),
      bridge({ out: [{ stream: 't', subject: 'a' }] }),
    ]);
    const lists = await Promise.all([listen('a'), collect(client, 's'), listen('b'), collect(client, 't')]);
    nats.publish('a', '{"n":1}');
    await until(() => expect(bridges[3].counters.looped).toBe(1));
    await Promise.all(lists.map((list) => untilLength(list, 1)));
    await closeAll(bridges);
    expect(lists.map((list) => list.length)).toEqual([1, 1, 1, 1]);
  });

  it('carry events between two NATS systems, and between two meshes, when their names differ', async () => {
    const { nats, client, bridge, listen } = await bridgeRig();
    const [otherNats, otherMesh] = await Promise.all([natsRig(), readyBroker()]);
    const routes = { in: [{ subject: 'x', stream: 's' }], out: [{ stream: 's', subject: 'x' }] };
    const bridges = await Promise.all([
      bridge(routes),
      bridge({ ...routes, name: 'other-nats', nats: otherNats.server.url }),
      bridge({ ...routes, name: 'other-mesh', url: otherMesh.url }),
    ]);
    const farClient = await owned(connect(otherMesh.url));
    const lists = await Promise.all([
      listen('x'),
      otherNats.listen('x'),
      collect(client, 's'),
      collect(farClient, 's'),
    ]);
    nats.publish('x', '{"n":0}');
    await client.publish('s', { n: 1 });
    await Promise.all(lists.map((list) => untilLength(list, 2)));
    await closeAll(bridges);
    const seen = [...lists.slice(0, 2).map(numbersOn), ...lists.slice(2).map(numbers)];
    expect(seen.map(sorted)).toEqual(lists.map(() => [0, 1]));
  });

  it('hand an out-route over under load with no hole and no repeat', async () => {
    const { client, bridge, listen } = await bridgeRig();
    const routes = { out: [{ stream: 's', subject: 'x' }] };
    const first = await bridge(routes);
    const second = await bridge(routes);
    const onNats = await listen('x');
    let sent = 0;
    const load = setInterval(() => client.publish('s', { n: sent++ }), 2);
    try {
      await untilLength(onNats, 50);
      expect(second.counters.out).toBe(0);
      await first.close();
      await until(() => expect(second.counters.out).toBeGreaterThan(50));
    } finally {
      clearInterval(load);
    }
    await untilLength(onNats, sent);
    expect(numbersOn(onNats)).toEqual(range(0, sent));
  });
});
