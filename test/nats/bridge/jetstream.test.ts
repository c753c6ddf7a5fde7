import { expect, it } from 'vitest';
import { connect } from '../../../src/client/node.js';
import { describeWith } from '../../support/programs.js';
import { bridgeRig, collect, numbers, owned, range, readyBroker, until, untilLength } from '../rig.js';

describeWith('nats-server')('a bridge on JetStream', () => {
  it('loses and repeats nothing, either way, when nats-server is killed under load', async () => {
    const { server, manager, client, bridge, store, stored } = await bridgeRig();
    await manager.streams.add({ name: 'IN', subjects: ['in.>'] });
    await manager.streams.add({ name: 'OUT', subjects: ['out'] });
    await store('in.early', { n: 0 });
    const inMesh = await collect(client, 'a');
    await bridge({
      in: [{ subject: 'in.*', stream: 'a', jetstream: true }],
      out: [{ stream: 'b', subject: 'out', jetstream: true }],
    });
    const count = 600;
    const feedMesh = async () => {
      for (const n of range(0, count)) await client.publish('b', { n });
    };
    const feedNats = async () => {
      for (const n of range(1, count)) await store('in.x', { n });
    };
    const load = Promise.all([feedMesh(), feedNats()]);
    await untilLength(inMesh, 50);
    await server.restart('SIGKILL');
    await load;
    await untilLength(inMesh, count);
    expect(numbers(inMesh)).toEqual(range(0, count));
    const messages = await stored('OUT', count);
    expect(messages.map((message) => message.json().n)).toEqual(range(0, count));
    expect(messages[0].header.get('Nats-Msg-Id')).toMatch(/^\w+:1@/);
  });

  it('acknowledges a message only once the mesh has it, or never can', async () => {
    const { manager, broker, bridge, store, nats } = await bridgeRig();
    await manager.streams.add({ name: 'IN', subjects: ['in'] });
    const running = await bridge({ in: [{ subject: 'in', stream: 's', key: 'n', jetstream: true }] });
    const consumer = async () => (await manager.consumers.list('IN').next())[0];
    await broker.close();
    await nats.jetstream().publish('in', 'not JSON');
    await store('in', { n: 1 });
    await until(async () =>
      expect(await consumer()).toMatchObject({ delivered: { stream_seq: 2 }, ack_floor: { stream_seq: 1 } }),
    );
    const client = await owned(connect((await readyBroker({ port: broker.port })).url));
    await until(async () => expect((await consumer()).ack_floor.stream_seq).toBe(2));
    expect((await client.query('s')).events).toEqual([{ n: 1 }]);
    expect(running.counters).toMatchObject({ in: 1, rejected: 1 });
  });

  it('sends out what was published while no bridge ran, and counts a gap in the mesh', async () => {
    const { manager, broker, client, bridge, stored } = await bridgeRig();
    await manager.streams.add({ name: 'OUT', subjects: ['out'] });
    const routes = { out: [{ stream: 's', subject: 'out', filter: 'n >= 0', jetstream: true }] };
    await (await bridge(routes)).close();
    await client.publish('s', [{ n: -1 }, { n: 0 }, { n: 1 }]);
    const second = await bridge(routes);
    expect((await stored('OUT', 2)).map((message) => message.json().n)).toEqual([0, 1]);
    await second.close();
    expect(second.counters).toMatchObject({ out: 2, gaps: 0 });

    await client.publish('s', { n: 2 });
    await broker.close();
    await readyBroker({ port: broker.port });
    const third = await bridge(routes);
    await until(() => expect(third.counters.gaps).toBeGreaterThan(0));
  });

  it('dead-letters an event that no stream can take, and waits for a stream that is full', async () => {
    const { manager, client, bridge, listen, stored, log } = await bridgeRig();
    await manager.streams.add({
      name: 'OUT',
      subjects: ['out.a'],
      max_msg_size: 1000,
      max_msgs: 1,
      discard: 'new',
    });
    await bridge({ out: [{ stream: 's', subject: 'out.{to}', jetstream: true }], deadLetter: 'dead' });
    const dead = await listen('dead');
    const events = [{ to: 'b' }, { to: 'a', pad: 'x'.repeat(1000) }, { to: 'a', n: 0 }, { to: 'a', n: 1 }];
    await client.publish('s', events);
    await untilLength(dead, 2);
    expect(dead.map((message) => message.json())).toEqual(events.slice(0, 2));
    await until(() => expect(JSON.stringify(log.lines)).toContain('maximum messages exceeded'));
    await manager.streams.update('OUT', { max_msgs: 10 });
    expect((await stored('OUT', 2)).map((message) => message.json().n)).toEqual([0, 1]);
  });

  it('makes the bucket for cursors again when that has been deleted', async () => {
    const { manager, client, bridge } = await bridgeRig();
    await manager.streams.add({ name: 'OUT', subjects: ['out'] });
    await bridge({ out: [{ stream: 's', subject: 'out', jetstream: true }] });
    await manager.streams.delete('KV_rangecast-cursors');
    await client.publish('s', { n: 1 });
    await until(async () =>
      expect((await manager.streams.info('KV_rangecast-cursors')).state.messages).toBe(1),
    );
  });

  it('makes its consumer again when that has been deleted', async () => {
    const { manager, client, bridge, store } = await bridgeRig();
    await manager.streams.add({ name: 'IN', subjects: ['in'] });
    const inMesh = await collect(client, 's');
    await bridge({ in: [{ subject: 'in', stream: 's', jetstream: true }] });
    await store('in', { n: 0 });
    await untilLength(inMesh, 1);
    await manager.consumers.delete('IN', (await manager.consumers.list('IN').next())[0].name);
    await store('in', { n: 1 });
    await untilLength(inMesh, 2);
    expect(numbers(inMesh)).toEqual([0, 1]);
  });

  it('says what is missing: a stream, or JetStream itself', async () => {
    const inward = { in: [{ subject: 'a.>', stream: 's', jetstream: true }] };
    const { manager, bridge } = await bridgeRig();
    await expect(bridge(inward)).rejects.toThrow('must hold a.>, and none does');
    await expect(bridge({ out: [{ stream: 's', subject: 'a.{b}', jetstream: true }] })).rejects.toThrow(
      'must hold a.*',
    );
    await manager.streams.add({ name: 'ONE', subjects: ['a.1'] });
    await (await bridge(inward)).close();
    await manager.streams.add({ name: 'TWO', subjects: ['a.2'] });
    await expect(bridge(inward)).rejects.toThrow('these do: ONE, TWO');
    await expect((await bridgeRig({ jetstream: false })).bridge(inward)).rejects.toThrow('with -js');
  });
});
