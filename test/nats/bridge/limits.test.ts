import { expect, it } from 'vitest';
import { describeWith } from '../../support/programs.js';
import { bridgeRig, collect, numbers, range, until, untilLength } from '../rig.js';

/** One account, which a client with no credentials joins. */
const account = (jetstream: string): string =>
  `accounts { A { jetstream { ${jetstream} }, users: [{ user: a, password: a }] } }\nno_auth_user: a`;
/** The bridge's user, beside one who may do anything. */
const denying = (...subjects: string[]): string =>
  `authorization { users: [{ user: a, password: a },
    { user: b, password: b, permissions: { publish: { deny: ${JSON.stringify(subjects)} } } }] }
  no_auth_user: a`;
const natsAccess = { user: 'b', password: 'b' };

describeWith('nats-server')('a bridge on a server with limits', () => {
  it('fits max_request_batch, max_ack_pending, duplicate_window and max_bytes_required', async () => {
    const { manager, bridge, store, stored } = await bridgeRig({
      config: `jetstream { limits { max_request_batch: 10, max_ack_pending: 50, duplicate_window: "60s" } }
        ${account('max_bytes_required: true, disk_max_stream_bytes: 1000000, max_ack_pending: 20')}`,
    });
    await manager.streams.add({ name: 'IN', subjects: ['in'], max_bytes: 100_000 });
    await manager.streams.add({ name: 'OUT', subjects: ['out'], max_bytes: 100_000 });
    for (const n of range(0, 100)) await store('in', { n });
    await bridge({
      in: [{ subject: 'in', stream: 's', jetstream: true }],
      out: [{ stream: 's', subject: 'out', jetstream: true }],
    });
    expect((await stored('OUT', 100)).map((message) => message.json().n)).toEqual(range(0, 100));
    expect((await manager.consumers.list('IN').next())[0].config.max_ack_pending).toBe(20);
    expect((await manager.streams.info('KV_rangecast-cursors')).config.max_bytes).toBe(1_000_000);
  });

  it('does not start beyond max_streams or max_consumers, or on a stream with no_ack, and says so', async () => {
    const { manager, bridge } = await bridgeRig({ config: account('max_streams: 2') });
    await manager.streams.add({ name: 'S', subjects: ['x'], max_consumers: 1 });
    await manager.streams.add({ name: 'SILENT', subjects: ['y'], no_ack: true });
    await manager.consumers.add('S', { durable_name: 'other', ack_policy: 'explicit' });
    const route = { subject: 'x', stream: 's', jetstream: true };
    await expect(bridge({ out: [route] })).rejects.toThrow(/rangecast-cursors.*max_streams/);
    await expect(bridge({ in: [route] })).rejects.toThrow(/consumer.*max_consumers/);
    await expect(bridge({ out: [{ ...route, subject: 'y' }] })).rejects.toThrow('SILENT has no_ack');
  });

  it('does not start with a route beyond max_subscriptions, and says so', async () => {
    const { manager, bridge } = await bridgeRig({ config: 'max_subscriptions: 2' });
    await manager.streams.add({ name: 'S', subjects: ['a', 'b'] });
    const routes = ['a', 'b', 'c'].map((subject) => ({ subject, stream: 's' }));
    await expect(bridge({ in: routes })).rejects.toThrow('max_subscriptions');
    await expect(bridge({ out: routes })).rejects.toThrow('max_subscriptions');
    const durable = routes.slice(0, 2).map((route) => ({ ...route, jetstream: true }));
    await expect(bridge({ in: durable })).rejects.toThrow('max_subscriptions');
    await bridge({ in: routes.slice(0, 2) });
  });

  it('rejects the events that its user may not publish, and sends the rest, in both modes', async () => {
    const { manager, client, bridge, listen, stored } = await bridgeRig({ config: denying('*.secret.>') });
    await manager.streams.add({ name: 'OUT', subjects: ['js.>'] });
    const [core, dead] = await Promise.all([listen('core.>'), listen('dead')]);
    const running = await bridge({
      natsAccess,
      deadLetter: 'dead',
      out: [
        { stream: 'a', subject: 'core.{to}.{tag}' },
        { stream: 'b', subject: 'js.{to}.x', jetstream: true },
      ],
    });
    const events = range(0, 6).map((n) => ({
      n,
      to: n % 2 ? 'open' : 'secret',
      tag: ['x', 'a"\\\u200b'][n >> 2],
    }));
    await Promise.all([client.publish('a', events), client.publish('b', events)]);
    await Promise.all([untilLength(core, 3), untilLength(dead, 6)]);
    expect(core.map((message) => message.json().n)).toEqual([1, 3, 5]);
    expect((await stored('OUT', 3)).map((message) => message.json().n)).toEqual([1, 3, 5]);
    await running.close();
    expect(running.counters).toMatchObject({ out: 6, rejected: 6, dropped: 0 });
    for (const letter of dead) expect(letter.headers.get('Rangecast-Dead-Letter')).toContain('no permission');
  });

  it('does not start if it may not save its cursor or read from its consumer', async () => {
    const { manager, bridge } = await bridgeRig({ config: denying('$KV.>', '$JS.API.CONSUMER.MSG.>') });
    await manager.streams.add({ name: 'OUT', subjects: ['out'] });
    await expect(
      bridge({ natsAccess, out: [{ stream: 's', subject: 'out', jetstream: true }] }),
    ).rejects.toThrow(/Cannot keep the cursor.*Permissions Violation/);
    await expect(
      bridge({ natsAccess, in: [{ stream: 's', subject: 'out', jetstream: true }] }),
    ).rejects.toThrow('permission to publish on $JS.API.CONSUMER.MSG.NEXT.OUT.');
  });

  it('keeps the order in a stream with discard: new, and rejects what could never fit', async () => {
    const { manager, client, bridge, stored, log } = await bridgeRig();
    await manager.streams.add({ name: 'OUT', subjects: ['out'], max_bytes: 2000, discard: 'new' });
    const running = await bridge({ out: [{ stream: 's', subject: 'out', jetstream: true }] });
    const events = [1000, 3000, 1000, 0, 0].map((size, n) => ({ n, pad: 'x'.repeat(size) }));
    await client.publish('s', events);
    const logged = (message: string, reason: string) =>
      expect(log.lines).toContainEqual(
        expect.objectContaining({ message, reason: expect.stringContaining(reason) }),
      );
    await until(() => logged('cannot publish on NATS; still trying', 'maximum bytes exceeded'));
    logged('rejected a message', 'max_bytes of the JetStream stream OUT');
    expect(running.counters).toMatchObject({ out: 1, rejected: 1 });
    await manager.streams.update('OUT', { max_bytes: 10_000 });
    expect((await stored('OUT', 4)).map((message) => message.json().n)).toEqual([0, 2, 3, 4]);
  });
});

describeWith('nats-server')('a bridge on a stream that deletes what is acknowledged', () => {
  const route = { subject: 'in', stream: 's', jetstream: true };

  it.each(['workqueue', 'interest'])(
    'leaves what a mistyped key rejects for the corrected route: %s',
    async (retention) => {
      const { manager, client, bridge, store, log } = await bridgeRig({
        config: 'jetstream { limits { max_ack_pending: 5 } }',
      });
      await manager.streams.add({ name: 'IN', subjects: ['in'], retention });
      const mistyped = await bridge({ in: [{ ...route, key: 'ID' }] });
      for (const n of range(0, 8)) await store('in', { id: 'a', n });
      await until(() => expect(JSON.stringify(log.lines)).toContain('fill max_ack_pending'));
      await mistyped.close();
      expect(mistyped.counters).toMatchObject({ in: 0, rejected: 5 });
      const messages = async () => (await manager.streams.info('IN')).state.messages;
      expect(await messages()).toBe(8);

      // Shortens the wait for the redeliveries, and sets a limit that each pull must fit.
      const [{ name }] = await manager.consumers.list('IN').next();
      await manager.consumers.update('IN', name, { ack_wait: 200e6, max_expires: 100e6 });
      const inMesh = await collect(client, 's');
      await bridge({ in: [{ ...route, key: 'id' }] });
      await untilLength(inMesh, 8);
      expect(numbers(inMesh)).toEqual(range(0, 8));
      await until(async () => expect(await messages()).toBe(0));
    },
  );

  it('deletes a rejected message only once all of its dead letter has arrived', async () => {
    const { nats, manager, bridge, listen } = await bridgeRig({
      config: `max_payload: 4096\n${denying('denied', '$JS.API.STREAM.INFO.full')}`,
    });
    await manager.streams.add({ name: 'DEAD', subjects: ['full'], max_msgs: 1, discard: 'new' });
    // The bridge may not ask about the work queue `full`, so it has to assume that it is one.
    const heard = await listen('heard');
    /** The sequence number of the one message that is left in a work queue with these payloads. */
    const left = async (deadLetter: string, payloads: string[]): Promise<number> => {
      const subject = `in.${deadLetter}`;
      await manager.streams.add({ name: deadLetter, subjects: [subject], retention: 'workqueue' });
      for (const payload of payloads) await nats.jetstream().publish(subject, payload);
      await nats.jetstream().publish(subject, '{}');
      const running = await bridge({ natsAccess, deadLetter, in: [{ ...route, subject }] });
      await until(() => expect(running.counters).toMatchObject({ in: 1, rejected: payloads.length }));
      await running.close();
      return until(async () => {
        const { state } = await manager.streams.info(deadLetter);
        expect(state.messages).toBe(1);
        return state.first_seq;
      });
    };
    const cut = 'x'.repeat(4050);
    expect(
      await Promise.all([left('denied', ['a']), left('full', ['a', 'b']), left('heard', ['a', cut])]),
    ).toEqual([1, 2, 2]);
    expect(heard[0].string()).toBe('a');
  });
});
