/** Has released brokers, clients, the command and the bridge write to a real nats-server, and saves it all. */

import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectNats } from 'nats';
import { startNatsServer } from '../../support/nats-server.js';
import { fixturePath, stringifyJson, writeFixture } from '../fixtures.js';
import { dumpStreams } from '../jetstream-dump.js';
import { until, WireClient } from '../wire-client.js';

/** Small, so that splitting records and values takes little data. */
const NATS_CONFIG = 'max_payload: 2048';
const CENTURY_SECONDS = 100 * 365 * 86_400;
/** How many plain events `rangecast sub` prints before it saves its cursor. It stops inside a batch. */
const PRINTED = 4;
const ROUTES = {
  in: [{ subject: 'in.{city}', stream: 'bridged', jetstream: true }],
  out: [{ stream: 'plain', subject: 'out.{by}', filter: 'n >= 2', jetstream: true }],
};
const AWKWARD = {
  text: 'Zürich 東京 🚚 "quoted" \\ \n',
  größe: -0.125,
  big: 9007199254740993n,
  negative: -9223372036854775807n,
  nested: { list: [1, null, true, { deep: 'er' }] },
};

/** No two stretches are alike, so pieces that are joined in the wrong order show. */
const longText = (words) => Array.from({ length: words }, (_, i) => `é${i}`).join(' ');

export async function recordJournal(release) {
  const server = await startNatsServer({ config: NATS_CONFIG });
  const nats = await connectNats({ servers: server.url });
  const { streams } = await nats.jetstreamManager();
  await streams.add({ name: 'IN', subjects: ['in.>'] });
  await streams.add({ name: 'OUT', subjects: ['out.>'] });

  const since = Date.now();
  const journal = { url: server.url, retentionMs: CENTURY_SECONDS * 1000 };
  const brokers = [];
  for (const [id, position] of Object.entries({ a: [-90, -30], b: [90, -30], c: [0, 45] })) {
    brokers.push(await release.startBroker({ id, position, port: 0, journal, join: brokers[0]?.url }));
    await brokers.at(-1).ready();
  }
  const [a, b, c] = brokers;
  const clients = {
    ann: await release.connect(a.url),
    bob: await release.connect(b.url, { format: 'cbor' }),
    cat: await release.connect(c.url),
  };

  // Each publish is awaited at a live subscriber, so the order of delivery is that of the inputs.
  const inputs = { plain: [], keyed: [] };
  const heard = { plain: [], keyed: [] };
  for (const stream of Object.keys(inputs)) {
    await clients.ann.subscribe(stream, {}, (_event, { id, cursor }) => heard[stream].push({ id, cursor }));
  }
  const send = async (stream, by, fields, publish) => {
    const events = fields.map((each, i) => ({ n: inputs[stream].length + i, by, ...each }));
    inputs[stream].push(...events);
    await publish(events);
    await until('the live subscriber', () => heard[stream].length === inputs[stream].length);
  };
  const plain = (by, fields, options) =>
    send('plain', by, fields, (events) => clients[by].publish('plain', events, options));

  const values = new Map();
  const put = (by, fields, options) =>
    send('keyed', by, [fields], ([event]) => {
      values.set(`${event.id}`, event);
      return clients[by].publish('keyed', event, { key: 'id', ...options });
    });
  const remove = (by, key) => {
    values.delete(key);
    return clients[by].delete('keyed', key);
  };

  let moved = { first: 1 };
  const publishAfterMoving = (broker) =>
    send('plain', 'mover', [{}, {}], async (events) => {
      const wire = await WireClient.open(broker.url);
      await wire.ask({ op: 'hello', id: 'hello', publisher: 'mover' });
      const { position } = await wire.ask({ op: 'pub', id: 'pub', stream: 'plain', events, ...moved });
      moved = { first: moved.first + events.length, after: position };
      wire.socket.close();
    });

  const wireCursors = [];
  const saveWireCursor = async () => {
    const wire = await WireClient.open(b.url);
    await wire.ask({ op: 'hello', id: 'hello' });
    await wire.ask({ op: 'sub', id: 'all', stream: 'plain' });
    wireCursors.push({ cursor: wire.last(({ op }) => op === 'cursor').cursor, next: inputs.plain.length });
    wire.socket.close();
  };

  const cursorFile = fixturePath('sub.cursor');
  rmSync(cursorFile, { force: true });
  const sub = release.cli([
    'sub',
    'plain',
    '--url',
    b.url,
    '--count',
    `${PRINTED}`,
    '--cursor-file',
    cursorFile,
  ]);
  await sub.waitFor('stderr', /subscribed/);
  const bridge = await release.startBridge({ nats: server.url, url: a.url, ...ROUTES });
  const toNats = (n) => nats.jetstream().publish('in.oslo', JSON.stringify({ n }));

  await plain('ann', [{}, AWKWARD, { x: 1.5 }]);
  await plain('bob', [AWKWARD, { x: 2 }, {}]);
  assert.equal((await sub.exited).status, 0);
  await plain('cat', [{ x: 3 }, { x: 4 }]);
  await publishAfterMoving(b);
  for (const n of [0, 1, 2]) await toNats(n);
  await until(
    'the bridge',
    () => bridge.counters.in === 3 && bridge.counters.out === inputs.plain.length - 2,
  );
  await bridge.close();
  const bridgeNext = inputs.plain.length;
  for (const n of [3, 4]) await toNats(n);

  await publishAfterMoving(a);
  await saveWireCursor();
  await publishAfterMoving(c);
  await publishAfterMoving(b);
  await plain('ann', [{ x: 5 }], { radius: 1000 });
  await plain('bob', [{}, { long: longText(900) }, {}]);

  for (const id of ['van-1', 'van-2', 'gone', 'back', 7, 9007199254740993n]) await put('ann', { id, x: 1 });
  for (const by of ['bob', 'cat', 'ann', 'bob']) await put(by, { id: 'van-1', x: 2 });
  await put('cat', { id: 'clé 東京', ...AWKWARD });
  await put('bob', { id: 'lasting', x: 3 }, { ttl: CENTURY_SECONDS });
  await put('bob', { id: 'expired', x: 4 }, { ttl: 3600 });
  values.delete('expired');
  await put('ann', { id: 'in-parts', long: longText(700) });
  await remove('bob', 'gone');
  await remove('cat', 'back');

  // One broker drains and hands over its keys. The other two are dumped as they run, as a crash leaves them.
  await clients.cat.close();
  await c.close();
  // Long enough for the live subscriber's cursor to list the drained sources as closed.
  await sleep(6000);
  await saveWireCursor();
  await put('bob', { id: 'back', x: 5 });
  await put('ann', { id: 'van-2', x: 6 });
  await plain('ann', [{ x: 6 }, {}]);
  await plain('bob', [{ x: 7 }]);

  // What has gone out is dropped, or JetStream would hide a bridge that sends it again.
  await streams.purge('OUT');
  const dump = await dumpStreams(nats);
  const subjects = dump.flatMap(({ messages }) => messages.map(({ subject }) => subject));
  assert(
    subjects.some((subject) => /\.values\.[^.]+\.[^.]+\.1$/.test(subject)),
    'no value is in parts',
  );
  assert(stringifyJson(inputs.plain).length > 2 * nats.info.max_payload, 'no entry is split');
  writeFixture('jetstream.json', dump);

  const withIds = (stream) => inputs[stream].map((event, n) => ({ id: heard[stream][n].id, event }));
  writeFixture('published.json', {
    since,
    plain: withIds('plain'),
    keyed: withIds('keyed'),
    values: Object.fromEntries(values),
  });
  const after = (stream, n) => ({ stream, cursor: heard[stream][n].cursor, next: n + 1 });
  writeFixture('cursors.json', {
    library: [after('plain', 0), after('plain', 10), after('plain', 20), after('keyed', 7)],
    wire: wireCursors,
    file: { next: PRINTED },
    bridge: { routes: ROUTES, next: bridgeNext, waiting: [3, 4].map((n) => ({ n, city: 'oslo' })) },
  });

  await Promise.all([clients.ann.close(), clients.bob.close(), nats.close()]);
  await Promise.all([a.close(), b.close()]);
  await server.close();
}
