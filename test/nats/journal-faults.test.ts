/** Real brokers on a real nats-server, through the faults that could lose something in the journal. */

import { rmSync } from 'node:fs';
import { afterEach, expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { openJournal } from '../../src/nats/journal/journal.js';
import { storedValues } from '../store/stored-values.js';
import { BrokerProcess, stopProcesses } from '../support/processes.js';
import { describeWith } from '../support/programs.js';
import { startProxy } from './proxy.js';
import { collect, natsRig, numbers, owned, range, readyBroker, sorted, until, untilLength } from './rig.js';

afterEach(stopProcesses);

const timers = { heartbeat: 100 };
const KEYED = { key: 'n' };
const CARS = range(0, 40).map((n) => ({ n }));

const clientOf = ({ url }) => owned(connect(url, { discover: false, closeTimeout: 0, onError() {} }));

function errorLog() {
  const errors = [];
  return { errors, debug() {}, info() {}, warn() {}, error: (_, message) => errors.push(message) };
}

/** The values that a broker finds when it starts alone on the journal. */
async function valuesAfterRestart(server) {
  const client = await clientOf(await readyBroker({ journal: { url: server.url } }));
  const { events, partial } = await client.query('cars');
  expect(partial).toBe(false);
  return events.sort((a, b) => a.n - b.n);
}

async function untilValuesStored({ url }, count) {
  const journal = await owned(openJournal({ url }));
  await until(async () => expect((await storedValues(journal, 'cars')).size).toBe(count));
}

/** The cursor of a subscriber that has had event 0, and misses events 1 to 3. */
async function cursorBeforeEvents(reader, writer = reader) {
  const seen = [];
  const subscription = await reader.subscribe('s', {}, (event) => seen.push(event));
  await writer.publish('s', { n: 0 });
  await untilLength(seen, 1);
  await subscription.close();
  for (const n of [1, 2, 3]) await writer.publish('s', { n });
  return subscription.cursor;
}

async function resume(broker, cursor) {
  const client = await clientOf(broker);
  const gaps = [];
  const events = await collect(client, 's', {}, { cursor, onGap: (gap) => gaps.push(gap) });
  return { client, events, gaps };
}

describeWith('nats-server')('brokers with a journal', () => {
  it("keep the heir's value when a dead owner's write arrives after it", async () => {
    const { server } = await natsRig();
    const proxy = await startProxy(server.port);
    const owner = await BrokerProcess.start(['--journal', proxy.url]);
    const early = await clientOf(owner);
    await early.publish('cars', { n: 0, v: 'first' }, KEYED);
    proxy.hold();
    early.publish('cars', { n: 0, v: 'overtaken' }, KEYED).catch(() => {});
    await until(() => expect(proxy.held()).toMatch(/PUB _RANGECAST.rangecast.values\..*overtaken/s));
    await Promise.all([owner.stop('SIGKILL'), early.close().catch(() => {})]);

    const heir = await readyBroker({ journal: { url: server.url } });
    const late = await clientOf(heir);
    await late.publish('cars', { n: 0, v: 'newest' }, KEYED);
    await late.close();
    await heir.close();
    await proxy.release();
    expect(await valuesAfterRestart(server)).toEqual([{ n: 0, v: 'newest' }]);
  });

  it("report a gap when retention has dropped a cursor's events, and has then been raised", async () => {
    const { server, manager } = await natsRig();
    const first = await readyBroker({ timers, journal: { url: server.url, retentionMs: 300 } });
    const client = await clientOf(first);
    const cursor = await cursorBeforeEvents(client);
    await client.close();
    await first.close();
    await until(async () => expect((await manager.streams.info('rangecast-events')).state.messages).toBe(0));

    const second = await readyBroker({ timers, journal: { url: server.url, retentionMs: 3_600_000 } });
    const { events, gaps } = await resume(second, cursor);
    await untilLength(gaps, 1);
    expect(events).toEqual([]);
  });

  it('log the loss, report a gap and store their values again when NATS comes back empty', async () => {
    const { server } = await natsRig();
    const logs = [errorLog(), errorLog()];
    const options = { timers, journal: { url: server.url } };
    const first = await readyBroker({ ...options, log: logs[0] });
    const second = await readyBroker({ ...options, log: logs[1], join: first.url });
    const client = await clientOf(first);
    await client.publish('cars', CARS, KEYED);
    const cursor = await cursorBeforeEvents(client);
    await client.close();

    await server.stop();
    rmSync(server.store, { recursive: true });
    await server.restart();
    for (const { errors } of logs)
      await until(() => expect(errors).toContainEqual(expect.stringContaining('the journal has lost')));
    await untilValuesStored(server, CARS.length);
    await Promise.all([first.close(), second.close()]);

    const { events, gaps } = await resume(await readyBroker(options), cursor);
    await untilLength(gaps, 1);
    expect(events).toEqual([]);
    expect(await valuesAfterRestart(server)).toEqual(CARS);
  });

  it('store existing values, and lose no event in silence, when a rolling restart turns it on', async () => {
    const { server } = await natsRig();
    const options = { timers, journal: { url: server.url } };
    const a = await readyBroker({ timers });
    const b = await readyBroker({ timers, join: a.url });
    const writer = await clientOf(b);
    await writer.publish('cars', CARS, KEYED);
    await a.close();
    const newA = await readyBroker({ ...options, join: b.url });
    const reader = await clientOf(newA);
    // The events enter at the broker that has no journal yet.
    const cursor = await cursorBeforeEvents(reader, writer);
    await Promise.all([reader.close(), writer.close()]);
    await b.close();
    const newB = await readyBroker({ ...options, join: newA.url });
    await untilValuesStored(server, CARS.length);
    await Promise.all([newA.close(), newB.close()]);

    const { events, gaps } = await resume(await readyBroker(options), cursor);
    await until(() => gaps.length > 0 || expect(sorted(numbers(events))).toEqual([1, 2, 3]));
    expect(await valuesAfterRestart(server)).toEqual(CARS);
  });

  it('refuse a keyed publish while NATS is frozen, and end on SIGTERM', async () => {
    const { server } = await natsRig();
    const proxy = await startProxy(server.port);
    const broker = await BrokerProcess.start(['--journal', proxy.url, '--timer', 'publish=11s']);
    const client = await clientOf(broker);
    await client.publish('cars', { n: 0 }, KEYED);
    process.kill(server.pid, 'SIGSTOP');
    const dials = proxy.dials();
    await expect(client.publish('cars', { n: 1 }, KEYED)).rejects.toMatchObject({
      code: 'journal_unavailable',
      message: expect.stringContaining('does not answer'),
    });
    await until(() => expect(proxy.dials()).toBeGreaterThan(dials));
    expect((await broker.status()).journal).toMatchObject({ writable: false });
    await client.close();
    expect((await broker.stop()).status).toBe(0);
  });

  it('report a second live mesh on their journal, and not their own', async () => {
    const { server, listen } = await natsRig();
    const logs = [errorLog(), errorLog(), errorLog()];
    const start = (log, join = []) => readyBroker({ timers, journal: { url: server.url }, log, join });
    const first = await start(logs[0]);
    const second = await start(logs[1], first.url);
    await untilLength(await listen('_RANGECAST.rangecast.notes'), 10);
    expect([logs[0].errors, logs[1].errors, first.status().journal.sharedWith]).toEqual([[], [], undefined]);

    const stranger = await start(logs[2]);
    await until(() => expect(first.status().journal.sharedWith).toBe(stranger.url));
    await until(() => expect([first.url, second.url]).toContain(stranger.status().journal.sharedWith));
    for (const { errors } of logs)
      await until(() => expect(errors).toContainEqual(expect.stringContaining('--journal-name')));
  });
});
