import { decode, encode } from 'cbor-x';
import { headers } from 'nats';
import { expect, it } from 'vitest';
import { connect } from '../../../src/client/node.js';
import { startBridge } from '../../../src/nats/bridge/bridge.js';
import { mintToken } from '../../../src/server/token.js';
import { describeWith } from '../../support/programs.js';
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
} from '../rig.js';

const json = (messages) => messages.map((message) => message.json());

describeWith('nats-server')('a bridge on core NATS', () => {
  it('carries exactly the matching events, in order, to and from a client of another broker', async () => {
    const { nats, broker, bridge, listen } = await bridgeRig();
    const far = await owned(connect((await readyBroker({ join: [broker.url] })).url));
    const running = await bridge({
      in: [{ subject: 'fleet.>', stream: 'fleet' }],
      out: [{ stream: 'jobs', subject: 'alerts.{region}', filter: 'speed >= 100' }],
    });
    const events = range(0, 3000).map((n) => ({ n, speed: (n * 37) % 121, region: n % 2 ? 'eu' : 'a.b *' }));
    const fast = events.filter((event) => event.speed >= 100);
    const inMesh = await collect(far, 'fleet', { speed: [100, null] });
    const onNats = await listen('alerts.*');
    for (const event of events) nats.publish(`fleet.v.${event.n}`, JSON.stringify(event));
    await far.publish('jobs', events);
    await untilLength(inMesh, fast.length);
    await untilLength(onNats, fast.length);
    expect(inMesh).toEqual(fast);
    expect(json(onNats)).toEqual(fast);
    expect(new Set(onNats.map((message) => message.subject))).toEqual(
      new Set(['alerts.eu', 'alerts.a%2Eb%20%2A']),
    );
    await running.close();
    expect(running.counters).toEqual({
      in: 3000,
      out: fast.length,
      looped: 0,
      rejected: 0,
      dropped: 0,
      gaps: 0,
    });
  });

  it('merges patches into current values, in the order of their times', async () => {
    const { nats, client, bridge } = await bridgeRig();
    const route = { subject: 'vans', stream: 'vans', order: 't', merge: true };
    await expect(bridge({ in: [route] })).rejects.toThrow(/needs a "key"/);
    const running = await bridge({ in: [{ ...route, key: 'id' }] });
    for (const patch of [
      { t: 5, x: 1 },
      { t: 6, y: 2 },
      { t: 4, x: 9 },
    ])
      nats.publish('vans', JSON.stringify({ id: 'a', ...patch }));
    await until(() => expect(running.counters.in).toBe(3));
    expect((await client.query('vans')).events).toEqual([{ id: 'a', t: 6, x: 1, y: 2 }]);
  });

  it('keeps large integers digit for digit, in JSON and in CBOR', async () => {
    const { nats, client, bridge, listen } = await bridgeRig();
    await bridge({
      in: [
        { subject: 'in.json', stream: 's' },
        { subject: 'in.cbor', stream: 's', format: 'cbor' },
      ],
      out: [
        { stream: 's', subject: 'out.json' },
        { stream: 's', subject: 'out.cbor', format: 'cbor' },
      ],
    });
    const event = { id: 9007199254740993n, name: 'é' };
    const text = '{"id":9007199254740993,"name":"é"}';
    const [inMesh, asJson, asCbor] = await Promise.all([
      collect(client, 's'),
      listen('out.json'),
      listen('out.cbor'),
    ]);
    nats.publish('in.json', `\ufeff ${text}\n`);
    nats.publish('in.cbor', encode(event));
    await Promise.all([inMesh, asJson, asCbor].map((list) => untilLength(list, 2)));
    expect(inMesh).toEqual([event, event]);
    expect(asJson.map((message) => message.string())).toEqual([text, text]);
    expect(asCbor.map((message) => decode(message.data))).toEqual([event, event]);
  });

  it('lifts subject tokens and headers over what the payload says, and keeps current values', async () => {
    const { nats, client, bridge } = await bridgeRig();
    const route = {
      subject: 't.{site}.{floor:number}',
      stream: 't',
      key: 'site',
      subjectAttribute: 'subject',
    };
    const running = await bridge({
      in: [{ ...route, headers: { 'X-Unit': 'unit', Odd: '__proto__', Absent: 'no' } }],
    });
    const head = headers();
    head.set('x-unit', 'C');
    head.set('Odd', 'text');
    nats.publish('t.oslo.2', '{"v":1}');
    nats.publish('t.oslo.3', '{"v":2,"site":"forged"}', { headers: head });
    await until(() => expect(running.counters.in).toBe(2));
    const { events } = await client.query('t', { floor: [1, 5] });
    expect(JSON.stringify(events)).toBe(
      '[{"v":2,"site":"oslo","floor":3,"subject":"t.oslo.3","unit":"C","__proto__":"text"}]',
    );
  });

  it('counts, logs and dead-letters what it cannot decode or the mesh refuses, and goes on', async () => {
    const { nats, client, bridge, listen, log } = await bridgeRig(
      {},
      { limits: { eventBytes: 2048, nesting: 16 } },
    );
    const running = await bridge({ in: [{ subject: '>', stream: 's' }], deadLetter: 'dead' });
    const [inMesh, dead] = await Promise.all([collect(client, 's'), listen('dead')]);
    const nested = (depth) => `{"a":${'['.repeat(depth)}${']'.repeat(depth)}}`;
    const bad = [
      ...['', 'nope', '[{}]', '7', 'null', '{"a":1},{"b":2}', '{"a":', nested(100), nested(20)],
      `{"a":"${'x'.repeat(3000)}"}`,
      Buffer.from('{"a":"\xff"}', 'latin1'),
    ].map((payload) => Buffer.from(payload));
    bad.forEach((payload, n) => {
      nats.publish(`bad.${n}`, payload);
      nats.publish('good', JSON.stringify({ n }));
    });
    nats.publish('_INBOX.reply', '{"n":-1}');
    await Promise.all([untilLength(inMesh, bad.length), untilLength(dead, bad.length)]);
    await running.close();
    expect(numbers(inMesh).sort((a, b) => a - b)).toEqual(range(0, bad.length));
    expect(running.counters).toMatchObject({ in: bad.length, rejected: bad.length });
    for (const [n, payload] of bad.entries()) {
      const letter = dead.find((message) => message.headers.get('Rangecast-Subject') === `bad.${n}`);
      expect(Buffer.from(letter.data)).toEqual(payload);
      expect(log.lines).toContainEqual(
        expect.objectContaining({ subject: `bad.${n}`, message: 'rejected a message' }),
      );
    }
  });

  it("dead-letters an event outside its token's filter as it came, and stops at a stream outside the token", async () => {
    const jwtSecret = 's'.repeat(32);
    const [{ server, nats, listen }, broker] = await Promise.all([natsRig(), readyBroker({ jwtSecret })]);
    const token = await mintToken({ secret: jwtSecret, ttl: 600, publish: ['s'], filter: 'n >= 0' });
    const routes = ['s', 't'].map((stream) => ({ subject: stream, stream, format: 'cbor' }));
    const running = await owned(
      startBridge({ nats: server.url, url: broker.url, token, in: routes, deadLetter: 'dead' }),
    );
    const dead = await listen('dead');
    for (const n of [0, -1, 1]) nats.publish('s', encode({ n }));
    await until(() => expect(running.counters).toMatchObject({ in: 2, rejected: 1 }));
    await untilLength(dead, 1);
    expect(decode(dead[0].data)).toEqual({ n: -1 });
    nats.publish('t', encode({ n: 0 }));
    await expect(running.closed).rejects.toThrow('may not publish to the stream "t"');
  });

  it('shares the messages among the bridges of a queue group', async () => {
    const { nats, client, bridge } = await bridgeRig();
    const routes = { in: [{ subject: 'x', stream: 's', queue: 'workers' }] };
    const bridges = await Promise.all([bridge(routes), bridge(routes)]);
    const inMesh = await collect(client, 's');
    for (const n of range(0, 500)) nats.publish('x', JSON.stringify({ n }));
    await untilLength(inMesh, 500);
    await Promise.all(bridges.map((each) => each.close()));
    const shares = bridges.map(({ counters }) => counters.in);
    expect(Math.min(...shares)).toBeGreaterThan(0);
    expect(shares[0] + shares[1]).toBe(500);
    expect(numbers(inMesh).sort((a, b) => a - b)).toEqual(range(0, 500));
  });

  it('dead-letters events past max_payload or without a subject, and goes on', async () => {
    const { client, bridge, listen } = await bridgeRig({ config: 'max_payload: 2048' });
    const running = await bridge({ out: [{ stream: 's', subject: 'out.{to}' }], deadLetter: 'dead' });
    const [out, dead] = await Promise.all([listen('out.*'), listen('dead')]);
    await client.publish('s', [{ n: 0 }, { to: 'a', pad: 'x'.repeat(2000) }, { n: 2, to: 'b' }]);
    await Promise.all([untilLength(out, 1), untilLength(dead, 2)]);
    expect(json(out)).toEqual([{ n: 2, to: 'b' }]);
    expect(dead.map((message) => message.headers.get('Rangecast-Dead-Letter'))).toEqual([
      expect.stringContaining('"to" is missing'),
      expect.stringContaining('max_payload of 2048'),
    ]);
    expect(running.counters.rejected).toBe(2);
  });

  it('holds a bounded amount while the mesh is down, and delivers it when that is back', async () => {
    const { nats, broker, bridge, log } = await bridgeRig();
    const running = await bridge({ in: [{ subject: 'x', stream: 's', key: 'n' }], bufferBytes: 3500 });
    await broker.close();
    for (const n of range(0, 500)) nats.publish('x', JSON.stringify({ n }));
    await until(() => expect(running.counters.dropped).toBeGreaterThan(400));
    const client = await owned(connect((await readyBroker({ port: broker.port })).url));
    await until(() => expect(running.counters.in + running.counters.dropped).toBe(500));
    const kept = numbers((await client.query('s')).events).sort((a, b) => a - b);
    expect(kept).toEqual(range(0, running.counters.in));
    expect(kept.length).toBeGreaterThan(50);
    expect(log.lines.filter((line) => line.message.startsWith('dropped')).length).toBeLessThan(100);
  });

  it('waits for both sides at the start, and can be told to give up', async () => {
    const { server, broker, bridge, log } = await bridgeRig();
    await Promise.all([server.stop(), broker.close()]);
    const routes = { in: [{ subject: 'a', stream: 's' }], out: [{ stream: 's', subject: 'b' }] };
    const stop = new AbortController();
    const [abandoned, waiting] = [bridge({ ...routes, signal: stop.signal }), bridge(routes)];
    await until(() =>
      expect(log.lines.map((line) => line.message)).toContain('cannot reach the mesh; still trying'),
    );
    stop.abort(new Error('enough'));
    await expect(abandoned).rejects.toThrow('enough');
    await Promise.all([server.restart(), readyBroker({ port: broker.port })]);
    expect((await waiting).counters.in).toBe(0);
  });
});
