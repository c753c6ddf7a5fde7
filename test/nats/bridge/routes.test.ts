import { connect as connectTcp } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { startCli, stopProcesses } from '../../support/processes.js';
import { describeWith } from '../../support/programs.js';
import { bridgeRig, collect, numbers, range, sorted, until, untilLength } from '../rig.js';

describeWith('nats-server')("a bridge's in-routes", () => {
  it('each get all of their messages where they overlap in one queue, and share the plain group elsewhere', async () => {
    const { nats, client, bridge } = await bridgeRig();
    const routes = [
      { subject: 'v.>', stream: 'a', queue: 'q' },
      { subject: 'v.{city}.x', stream: 'b', queue: 'q' },
      { subject: 'w', stream: 'c', queue: 'q' },
    ];
    await Promise.all([bridge({ in: routes }), bridge({ in: routes.toReversed() })]);
    const [a, b, c] = await Promise.all(routes.map(({ stream }) => collect(client, stream)));
    // A bridge of the first release subscribes like this.
    const released = [];
    nats.subscribe('w', { queue: 'q', callback: (_, message) => released.push(message.json()) });
    for (const n of range(0, 200))
      for (const to of ['v.berlin.x', 'w']) nats.publish(to, JSON.stringify({ n }));
    await until(() => {
      for (const events of [a, b, [...c, ...released]])
        expect(sorted(numbers(events))).toEqual(range(0, 200));
    });
    expect(Math.min(c.length, released.length)).toBeGreaterThan(0);
  });

  it("with a leading wildcard ignore the cursors' bucket, and may name their stream", async () => {
    const { manager, bridge, store, client } = await bridgeRig();
    await manager.streams.add({ name: 'ACME', subjects: ['acme.>'] });
    await manager.streams.add({ name: 'OUT', subjects: ['out'] });
    await store('acme.x', { n: 0 });
    const [s, t, u] = await Promise.all(['s', 't', 'u'].map((stream) => collect(client, stream)));
    const route = { subject: '{tenant}.>', stream: 's', jetstream: true };
    const first = await bridge({ in: [route], out: [{ stream: 's', subject: 'out', jetstream: true }] });
    await manager.streams.add({ name: 'BETA', subjects: ['beta.>'] });
    await manager.streams.add({ name: 'COPY', mirror: { name: 'BETA' } });
    await store('beta.x', { n: 1 });
    await expect(bridge({ in: [route] })).rejects.toThrow('these do: ACME, BETA. Name one');
    const named = (natsStream: string, stream = 't') => bridge({ in: [{ ...route, stream, natsStream }] });
    await expect(named('NONE')).rejects.toThrow('no JetStream stream named NONE');
    await expect(named('OUT')).rejects.toThrow('OUT holds out, and not *.>');
    await expect(named('a.b')).rejects.toThrow('is not the name of');
    const others = await Promise.all([named('BETA'), named('COPY', 'u')]);
    const beta = [{ n: 1, tenant: 'beta' }];
    await until(() => expect([s, t, u]).toEqual([[{ n: 0, tenant: 'acme' }], beta, beta]));
    await Promise.all([first, ...others].map((each) => each.close()));
  });

  it('with a leading wildcard leave out the replies to a bridge with an inbox prefix', async () => {
    const { nats, client, bridge } = await bridgeRig();
    await bridge({ natsAccess: { inboxPrefix: 'mine' }, in: [{ subject: '>', stream: 's' }] });
    const inMesh = await collect(client, 's');
    nats.publish('mine.reply', '{"n":0}');
    nats.publish('miners', '{"n":1}');
    await untilLength(inMesh, 1);
    expect(numbers(inMesh)).toEqual([1]);
  });

  it('pass on a message whose header has a space in its name', async () => {
    const { server, manager, client, bridge } = await bridgeRig();
    await manager.streams.add({ name: 'IN', subjects: ['in'] });
    const route = { subject: 'in', stream: 's', headers: { 'trace id': 'trace' } };
    await bridge({ in: [route, { ...route, jetstream: true }] });
    const inMesh = await collect(client, 's');
    // The library would not send it.
    const socket = connectTcp(server.port, '127.0.0.1').resume();
    onTestFinished(() => void socket.destroy());
    const head = 'NATS/1.0\r\nTrace Id: a:b\r\nTrace Id: second\r\n\r\n';
    socket.write(
      `CONNECT {"headers":true}\r\nHPUB in ${head.length} ${head.length + 7}\r\n${head}{"n":1}\r\n`,
    );
    await untilLength(inMesh, 2);
    expect(inMesh).toEqual(Array(2).fill({ n: 1, trace: 'a:b' }));
  });

  it("decode the tokens that an out-route wrote, and leave other publishers' as they are", async () => {
    const { nats, client, bridge } = await bridgeRig();
    await bridge({
      out: [{ stream: 'a', subject: 'x.{region}.{level}' }],
      in: [{ subject: 'x.{region}.{level:number}', stream: 'b' }],
    });
    const inMesh = await collect(client, 'b');
    const events = ['eu.west', '50%25', '_a b'].map((region) => ({ region, level: 1.5 }));
    await client.publish('a', events);
    await untilLength(inMesh, 3);
    nats.publish('x.eu%2Ewest.1', '{"region":"eu.west"}');
    nats.publish('x.eu%2Ewest.2', '{}');
    await untilLength(inMesh, 5);
    expect(inMesh).toEqual([...events, { region: 'eu.west', level: 1 }, { region: 'eu%2Ewest', level: 2 }]);
  });

  it('take --order, --merge and --nats-stream from the command line', async () => {
    onTestFinished(stopProcesses);
    const { server, broker, manager, client, store } = await bridgeRig();
    await manager.streams.add({ name: 'OTHER', subjects: ['vans.b'] });
    await manager.streams.add({ name: 'VANS', subjects: ['vans.a'] });
    const patches = [
      { t: 5, x: 1 },
      { t: 4, x: 9 },
      { t: 6, y: 2 },
    ];
    for (const [n, patch] of patches.entries()) await store('vans.a', { n, ...patch });
    const flags = [
      'bridge',
      '--nats',
      server.url,
      '--url',
      broker.url,
      '--in',
      'vans.{id}=vans',
      '--order',
      't',
      '--merge',
    ];
    startCli([...flags, '--key', 'id', '--jetstream', '--nats-stream', 'VANS']);
    await until(async () =>
      expect((await client.query('vans')).events).toEqual([{ id: 'a', n: 2, t: 6, x: 1, y: 2 }]),
    );
  });
});
