import { describe, expect, it } from 'vitest';
import { Addresses, parseUrls } from '../../../src/client/connection/addresses.js';
import { connected, outcome, Rig, range, seeded } from '../scripted-broker.js';

const PEER = { urls: ['ws://b'] };

describe('the first connection', () => {
  it('says hello first, and holds calls until the welcome', () => {
    const rig = new Rig({ token: 't' });
    rig.client.publish('s', { n: 1 });
    rig.client.subscribe('s');
    rig.client.query('s');
    expect(rig.socket.take()).toEqual([]);
    rig.socket.accept();
    expect(rig.socket.hello).toEqual({
      op: 'hello',
      publisher: expect.any(String),
      token: 't',
      movable: true,
      compact: true,
    });
    expect(rig.socket.take().map(({ op }) => op)).toEqual(['sub', 'query', 'pub']);
  });

  it("starts the publisher's name with a prefix, within the broker's limit", () => {
    const publisherPrefix = 'p'.repeat(48);
    const rig = new Rig({ publisherPrefix });
    rig.socket.accept();
    expect(rig.socket.hello.publisher).toMatch(/^p{48}\w{1,16}$/);
    for (const bad of [`${publisherPrefix}p`, 'a b', 'a:b'])
      expect(() => new Rig({ publisherPrefix: bad })).toThrow('"publisherPrefix" must be');
  });

  it('fails once every address has refused, and names each cause', async () => {
    const rig = new Rig({}, ['ws://a', 'ws://b']);
    const causes = { 'ws://a': 'ECONNREFUSED', 'ws://b': 'ENOTFOUND' };
    rig.socket.drop(causes[rig.socket.url]);
    rig.nextDial().drop(causes[rig.socket.url]);
    await expect(rig.client.connected).rejects.toMatchObject({
      code: 'connect_failed',
      message: 'Could not connect to ws://a (ECONNREFUSED) or ws://b (ENOTFOUND).',
    });
    expect([rig.client.state, rig.clock.timers.size]).toEqual(['closed', 0]);
  });

  it('waits for a broker that is not ready, up to connectTimeout', async () => {
    const rig = new Rig({ connectTimeout: 3000 });
    rig.socket.handler.open();
    rig.socket.refuse({}, 'not_ready');
    rig.clock.advance(2900);
    expect(await outcome(rig.client.connected)).toBe('pending');
    rig.clock.advance(200);
    expect(await outcome(rig.client.connected)).toBe('connect_failed');
  });

  it('keeps trying if told to', async () => {
    const rig = new Rig({ keepTrying: true });
    for (let i = 0; i < 30; i++) rig.nextDial().drop();
    rig.nextDial().accept();
    expect(await rig.client.connected).toBe(rig.client);
  });

  it('fails when the other end is not a broker', async () => {
    const rig = new Rig();
    rig.socket.handler.open();
    rig.socket.handler.frame('<html>');
    await expect(rig.client.connected).rejects.toThrow('not a rangecast broker');
  });
});

describe('failover', () => {
  it('redials the same broker at once after a drop, then another, under the same name', () => {
    const rig = connected({}, PEER);
    rig.socket.drop();
    rig.clock.advance();
    expect(rig.sockets.map(({ url }) => url)).toEqual(['ws://a', 'ws://a']);
    rig.socket.drop();
    expect(rig.nextDial().accept().hello).toEqual(rig.sockets[0].hello);
    expect([rig.client.url, ...rig.states]).toEqual(['ws://b', 'connected', 'reconnecting', 'connected']);
  });

  it.each([
    ['drain', (rig) => rig.socket.say({ op: 'drain' })],
    ['not_ready', (rig) => rig.socket.refuse({ id: 1 }, 'not_ready')],
    ['a close for draining', (rig) => rig.socket.drop('draining')],
    ['silence', (rig) => rig.clock.advance(3600)],
    ['an unreadable frame', (rig) => rig.socket.handler.frame('{')],
  ])('moves to another broker after %s', (_, fault) => {
    const rig = connected({}, { beat: 1000 });
    rig.socket.say({ op: 'peers', ...PEER });
    fault(rig);
    expect(rig.nextDial().url).toBe('ws://b');
  });

  it('resumes without an error when closed as slow', () => {
    const rig = connected({}, PEER);
    rig.socket.refuse({}, 'slow_consumer');
    expect([rig.nextDial().url, rig.errors]).toEqual(['ws://a', []]);
  });

  it('stays while beats come, and does not take its own freeze for silence', () => {
    const rig = connected({}, { beat: 1000 });
    for (let i = 0; i < 5; i++) {
      rig.clock.advance(2900);
      rig.socket.say({ op: 'beat' }, { op: 'from-the-future' });
    }
    rig.clock.time += 60_000;
    rig.clock.advance();
    expect(rig.states).toEqual(['connected']);
  });

  it('gives up a dial that hangs, and ignores that socket afterwards', () => {
    const rig = connected({}, PEER);
    rig.socket.drop();
    const hanging = rig.nextDial();
    rig.clock.advance(2100);
    hanging.accept();
    expect([hanging.closed, rig.socket.url, rig.client.state]).toEqual([true, 'ws://b', 'reconnecting']);
  });

  it('backs off with jitter up to a ceiling, also when each connection ends at once', () => {
    const rig = connected();
    const waits = range(1, 40).map(() => {
      const start = rig.clock.time;
      rig.reconnect();
      return rig.clock.time - start;
    });
    expect(waits[0]).toBe(0);
    expect(waits.slice(10).every((wait) => wait >= 1500 && wait <= 3005)).toBe(true);
    expect(new Set(waits.slice(10)).size).toBeGreaterThan(10);
  });

  it('uses only the given addresses without discovery', () => {
    const rig = connected({ discover: false }, PEER);
    rig.socket.say({ op: 'drain' });
    expect(rig.nextDial().url).toBe('ws://a');
  });
});

describe('addresses', () => {
  const visited = (addresses) =>
    new Set(
      range(1, 200).map(() => {
        addresses.moveOn();
        return addresses.current;
      }),
    );

  it('are bounded, and keep the given ones', () => {
    const addresses = new Addresses(['ws://a'], seeded(1));
    for (const i of range(1, 500)) addresses.learn([`ws://n${i}`]);
    expect(visited(addresses)).toEqual(new Set(['ws://a', ...range(469, 500).map((i) => `ws://n${i}`)]));
  });

  it('are dialled first at random', () => {
    const random = seeded(1);
    const firsts = range(1, 50).map(() => new Addresses(['ws://a', 'ws://b', 'ws://c'], random).current);
    expect(new Set(firsts).size).toBe(3);
  });

  it('are tried later if busy, and last if the mesh no longer names them', () => {
    for (const seed of range(1, 10)) {
      const addresses = new Addresses(['ws://a'], seeded(seed * 1e8));
      addresses.learn(['ws://old']);
      addresses.learn(['ws://busy', 'ws://free'], ['ws://busy']);
      expect([...visited(addresses)]).toEqual(['ws://free', 'ws://busy', 'ws://old', 'ws://a']);
    }
  });

  it('never step down from TLS', () => {
    const addresses = new Addresses(['wss://a'], seeded(1));
    addresses.learn(['ws://b', 'wss://c']);
    expect(visited(addresses)).toEqual(new Set(['wss://a', 'wss://c']));
  });

  it('are read as people write them', () => {
    expect(parseUrls(['localhost:7400', 'https://h/mesh', 'ws://h:1/'])).toEqual([
      'ws://localhost:7400',
      'wss://h/mesh',
      'ws://h:1',
    ]);
    expect(() => parseUrls('nats://h')).toThrow('"nats://h" is not a broker\'s address');
  });
});

describe('tokens', () => {
  it('fail the first connection when refused, or when the function throws', async () => {
    const rig = new Rig({ token: () => 'bad' });
    rig.socket.handler.open();
    rig.socket.refuse({}, 'unauthorized');
    expect(await outcome(rig.client.connected)).toBe('unauthorized');

    const broken = new Rig({ token: () => Promise.reject(new Error('login is down')) });
    broken.socket.handler.open();
    await expect(broken.client.connected).rejects.toThrow('login is down');
  });

  it('are renewed before they expire, and for each connection', () => {
    let issued = 0;
    const rig = new Rig({ token: () => `t${++issued}` });
    rig.socket.accept({ expires: rig.clock.time + 10_000 });
    rig.clock.advance(6000);
    const [auth] = rig.socket.take();
    expect(auth).toMatchObject({ op: 'auth', token: 't2' });
    rig.socket.say({ op: 'ok', id: auth.id, expires: rig.clock.time + 600_000 });
    rig.clock.advance(500_000);
    expect(rig.socket.take()).toEqual([]);
    rig.socket.drop('token_expired');
    expect(rig.nextDial().accept().hello.token).toBe('t3');
  });

  it('are asked for again after a refused renewal', () => {
    const rig = new Rig({ token: () => 't' });
    rig.socket.accept({ expires: rig.clock.time + 10_000 });
    rig.clock.advance(5000);
    rig.socket.refuse(rig.socket.take()[0], 'unauthorized');
    rig.clock.advance(3000);
    expect(rig.socket.take()).toMatchObject([{ op: 'auth' }]);
    expect([rig.client.state, rig.errors.length]).toEqual(['connected', 1]);
  });

  it('end the client, loudly, when a fixed one expires', async () => {
    const rig = connected({ token: 't' });
    const reading = (await rig.subscribe())[Symbol.asyncIterator]().next();
    const publishing = rig.client.publish('s', {});
    rig.socket.drop('token_expired');
    const calls = [reading, publishing, rig.client.query('s')];
    expect(await Promise.all(calls.map(outcome))).toEqual(Array(3).fill('token_expired'));
    expect([rig.client.state, rig.errors.at(-1).code]).toEqual(['closed', 'token_expired']);
  });
});

describe('queries', () => {
  it('are asked again after a reconnect, and answered by id', async () => {
    const rig = connected();
    const nearest = { to: { x: 1 }, k: 1 };
    const query = rig.client.query('s', 'x > 0', { nearest });
    const sample = rig.client.sample('s');
    const bad = rig.client.query('s', {}, { limit: -1 });
    const asked = rig.socket.take();
    expect(asked[0]).toMatchObject({ op: 'query', stream: 's', filter: 'x > 0', nearest });
    expect(rig.reconnect().take()).toEqual(asked);
    rig.socket.refuse(asked[2], 'bad_query');
    rig.socket.say(
      { op: 'result', id: asked[1].id, events: [], partial: true, count: 9 },
      { op: 'result', id: asked[0].id, events: [{ x: 3 }], partial: false, distances: [2] },
    );
    expect(await outcome(bad)).toBe('bad_query');
    expect(await query).toEqual({ events: [{ x: 3 }], partial: false, distances: [2] });
    expect(await sample).toEqual({ events: [], partial: true, count: 9 });
  });

  it('wait their turn below the limit of the broker', () => {
    const rig = connected();
    for (let i = 0; i < 2000; i++) rig.client.query('s');
    const asked = rig.socket.take();
    expect(asked).toHaveLength(256);
    rig.socket.say({ op: 'result', id: asked[0].id, events: [], partial: false });
    expect(rig.socket.take()).toHaveLength(1);
  });
});
