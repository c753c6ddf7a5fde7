/** Whatever one connection sends or suffers, it alone pays, and its place is given back. */

import { describe, expect, it } from 'vitest';
import { OPEN_GRANT } from '../../src/broker/grant.js';
import { RangecastError } from '../../src/protocol/errors.js';
import { http, jwtSecret, Raw, serve, token, until } from '../server/harness.js';
import { Cluster } from '../sim/cluster.js';
import { confinedTo, plain, WIDE_CHAIN } from '../sim/plain-client.js';
import { upTo } from '../sim/scene.js';

describe('a secured broker', () => {
  it('outlives a tokenless frame that is refused in a later turn', async () => {
    const broker = await serve({ jwtSecret });
    const intruder = await Raw.open(broker.url);
    const unknown = upTo(2000).map(() => ({ op: 'nope' }));
    intruder.ws.send(JSON.stringify([...unknown, { op: 'sub', id: 1, stream: 's' }]));
    expect(await intruder.closed).toEqual({ status: 4401, reason: 'unauthorized' });
    const client = await Raw.open(broker.url, { token: await token({ subscribe: ['s'] }) });
    expect((await client.ask({ op: 'sub', stream: 's' })).op).toBe('ok');
  });

  it('gives back the place of each client that it refuses', async () => {
    const broker = await serve({ jwtSecret, limits: { connections: 3 } });
    for (const op of ['sub', 'pub', 'query', 'hello', 'auth', 'del']) {
      const refused = await Raw.open(broker.url);
      refused.ws.send(JSON.stringify({ op, id: 1, stream: 's' }));
      expect(await refused.closed).toEqual({ status: 4401, reason: 'unauthorized' });
    }
    await until(() => broker.status().gauges.connections === 0);
    const valid = await token({ publish: ['s'] });
    expect((await http(broker, '/streams/s', { body: '{}', token: valid })).status).toBe(200);
  });
});

/** A connection straight into a simulated broker, whose socket can be made to throw. */
function connection({ broker }, grant = undefined) {
  const state = { got: [], reason: undefined, broken: false };
  const act = (effect) => (value, reason) => {
    if (state.broken) throw new Error('injected');
    effect(value, reason);
  };
  const socket = {
    send: act((frame) => state.got.push(...[JSON.parse(String(frame))].flat())),
    close: act((_status, reason) => Object.assign(state, { reason })),
    pause: act(() => {}),
    resume: act(() => {}),
    buffered: 0,
  };
  const session = broker.acceptClient(socket, 'json', grant);
  const send = (messages) => session.frame(Buffer.from(JSON.stringify(messages)), false);
  return Object.assign(state, { socket, session, send });
}

const held = ({ broker }) => {
  const { connections, subscriptions } = broker.status().gauges;
  return { connections, subscriptions };
};
const NOTHING = { connections: 0, subscriptions: 0 };

describe('one connection', () => {
  it('is closed alone when its token expires while a publish waits', async () => {
    const cluster = new Cluster(1);
    const [a, b] = await cluster.grow(2);
    // A new source waits for its tree, which cannot form.
    cluster.network.partition([b.host]);
    const late = connection(a, { ...OPEN_GRANT, expires: cluster.clock.now() + 100 });
    late.send({ op: 'pub', id: 1, stream: 's', events: [{}] });
    await cluster.run(2000);
    expect(late.reason).toBe('token_expired');
    expect(held(a)).toEqual(NOTHING);
    expect(cluster.faults).toEqual([]);
  });

  it('is closed when its token is never verified', async () => {
    const cluster = new Cluster(1, { authenticate: () => new Promise(() => {}), timers: { publish: 500 } });
    const [member] = await cluster.grow(1);
    const stuck = connection(member, OPEN_GRANT);
    stuck.send([
      { op: 'auth', token: 'x' },
      { op: 'pub', stream: 's', events: [{}] },
    ]);
    await cluster.run(1000);
    expect(stuck.reason).toBe('unauthorized');
    expect(held(member)).toEqual(NOTHING);
  });

  it.each([false, true])('fails alone in a delivery that it shares (tracking: %s)', async (track) => {
    const cluster = new Cluster(1);
    const [a, , c] = await cluster.grow(WIDE_CHAIN);
    const [broken, sound] = [connection(c), plain(c)];
    broken.send({ op: 'sub', id: 1, stream: 's', track });
    sound.send({ op: 'sub', id: 1, track });
    await cluster.run(500);
    broken.broken = true;
    // Large enough that a frame is sent from the middle of the delivery.
    plain(a).put(
      1,
      upTo(200).map((k) => ({ k, text: 'x'.repeat(2000) })),
    );
    await cluster.run(1000);
    expect(sound.events()).toHaveLength(200);
    expect(cluster.total('replayed')).toBe(0);
    expect(held(c)).toEqual({ connections: 1, subscriptions: 1 });
    expect(cluster.faults.filter((fault) => !fault.startsWith('closed a client'))).toEqual([]);
  });
});

describe('random sequences of messages', () => {
  const cases = [false, true].flatMap((secured) => upTo(12, 1).map((seed) => ({ secured, seed })));

  it.each(cases)(
    'harm nobody else and leak nothing (secured: $secured, seed $seed)',
    async ({ secured, seed }) => {
      const authenticate = async (name) => {
        if (name === 'good') return OPEN_GRANT;
        if (name === 'brief') return { ...OPEN_GRANT, expires: cluster.clock.now() + 150 };
        if (name === 'tenant') return confinedTo({ x: [0, 5] });
        throw name === 'odd' ? new Error('odd') : new RangecastError('unauthorized', 'No.');
      };
      const cluster = new Cluster(seed, {
        authenticate: secured ? authenticate : undefined,
        limits: { connections: 8, pendingBytes: 1e6, subscriptionsPerConnection: 3, streams: 3 },
        timers: { handshake: 1000, publish: 1500, query: 1000 },
      });
      const [member, other] = await cluster.grow(2);
      const { random } = cluster;
      const pick = (...choices) => cluster.pick(choices);
      const junk = () => pick(null, -1, 1e300, '', 'x', [], {}, true, [[]], { v: 1 });
      const event = () => ({ k: pick('a', 'b', 7), x: pick(1, 9) });
      const message = () => {
        const common = { id: pick(1, 2, 3, 'a', undefined), stream: pick('s', 's', 't', 'u', 'v') };
        const filter = pick(undefined, { x: [0, 5] }, 'x > 3', 'x >');
        const made = pick(
          { op: 'hello', token: pick('good', 'brief', 'tenant', 'bad', 'odd', undefined), publisher: 'p' },
          { op: 'auth', token: pick('good', 'brief', 'tenant', 'bad') },
          {
            op: 'sub',
            filter,
            group: pick(undefined, 'g'),
            since: pick(undefined, 0),
            more: pick(true, false),
          },
          { op: 'sub', filter, track: true, margin: pick(undefined, 1) },
          { op: 'unsub' },
          { op: 'pub', events: [event(), event()], key: pick(undefined, 'k'), first: pick(undefined, 1, 9) },
          { op: 'del', keys: ['a'] },
          { op: 'query', filter, count: pick(true, undefined) },
          { op: 'sample' },
          { op: 'nope' },
        );
        const whole = { ...common, ...made };
        return random() < 0.1 ? { ...whole, [cluster.pick(Object.keys(whole))]: junk() } : whole;
      };

      const bystander = plain(member, OPEN_GRANT);
      bystander.send({ op: 'sub', id: 1, filter: { mine: true } }, { op: 'pub', events: [{}] });
      await cluster.run(100);
      const open = [];
      for (let step = 0; step < 150; step++) {
        if (open.length === 0 || random() < 0.2) {
          open.push(connection(member));
          if (random() < 0.6) open.at(-1).send({ op: 'hello', token: pick('good', 'brief', 'tenant') });
        }
        const client = cluster.pick(open.slice(-6));
        const roll = random();
        if (roll < 0.7) {
          const padding = upTo(random() < 0.05 ? 2000 : 0).map(() => ({ op: 'nope' }));
          client.send([...padding, ...upTo(pick(0, 1, 1, 2, 6)).map(message)]);
        } else if (roll < 0.75) client.session.frame(Buffer.from(pick('{', '7', '[1]')), random() < 0.5);
        else if (roll < 0.85) client.session.closed();
        else if (roll < 0.88) client.broken = true;
        else if (roll < 0.91) client.socket.buffered = 2e6;
        else if (roll < 0.94) other.host.pause(700);
        else bystander.send({ op: 'pub', events: [{ mine: true, step }] });
        await cluster.run(pick(0, 1, 20, 200));
      }
      for (const { session } of open) session.closed();
      bystander.send({ op: 'pub', events: [{ mine: true, step: 'last' }] });
      await cluster.run(5000);

      expect(cluster.faults.filter((fault) => !fault.includes('Error: injected'))).toEqual([]);
      expect(cluster.faults.filter((fault) => !fault.startsWith('closed a client'))).toEqual([]);
      expect(bystander.events().at(-1)).toEqual({ mine: true, step: 'last' });
      expect(bystander.of('gap')).toEqual([]);
      expect(held(member)).toEqual({ connections: 1, subscriptions: 1 });
    },
  );
});
