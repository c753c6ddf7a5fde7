import { describe, expect, it } from 'vitest';
import { connected, outcome, range } from '../scripted-broker.js';

const padded = (n, size) => ({ n, pad: 'é'.repeat(size) });

describe.each(['json', 'cbor'])('publishing in %s', (format) => {
  it('shares a frame and a promise within a tick, and copies the event at the call', async () => {
    const { client, socket } = connected({ format });
    const event = { n: 1, big: 2n ** 63n };
    const first = client.publish('s', event);
    event.n = 2;
    expect(client.publish('s', [event, { at: new Date(0) }])).toBe(first);
    client.publishJson('s', ['{"big":12345678901234567890123}']);
    const [pub, ...rest] = socket.take();
    expect(rest).toEqual([]);
    expect(Object.keys(pub)).toEqual(['op', 'stream', 'id', 'first', 'events']);
    expect(pub.events).toEqual([
      { n: 1, big: 2n ** 63n },
      event,
      { at: '1970-01-01T00:00:00.000Z' },
      { big: 12345678901234567890123n },
    ]);
    expect(await outcome(first)).toBe('pending');
    socket.ok(pub);
    expect(await outcome(first)).toBe('resolved');
  });

  it('numbers events and deletions by stream, in order', () => {
    const { client, socket } = connected({ format });
    client.publish('s', [{}, {}]);
    client.publish('s', { k: 1 }, { key: 'k', ttl: 5 });
    client.delete('s', [1, 'b']);
    client.publish('s', {}, { radius: 0 });
    client.publish('t', {});
    expect(socket.take()).toMatchObject([
      { op: 'pub', stream: 's', first: 1 },
      { op: 'pub', stream: 's', first: 3, key: 'k', ttl: 5 },
      { op: 'del', stream: 's', first: 4, keys: [1, 'b'] },
      { op: 'pub', stream: 's', first: 6, radius: 0 },
      { op: 'pub', stream: 't', first: 1 },
    ]);
  });

  it.each([
    ['NaN', [{ k: 9 }, { k: 8, x: Number.NaN }], 'bad_event'],
    ['bytes', { k: 9, x: new Uint8Array(1) }, 'bad_event'],
    ['a number for an event', [3], 'bad_event'],
    ['a Date for an event', new Date(), 'bad_event'],
    ['a missing key', { x: 1 }, 'bad_key'],
    ['half a character in its key', { k: '\ud83d' }, 'bad_key'],
    ['a rounded key', { k: 2 ** 60 }, 'bad_key'],
    ['a large event', { k: 9, x: 'é'.repeat(600_000) }, 'too_large'],
    ['deep nesting', { k: 9, x: JSON.parse(`${'['.repeat(70)}${']'.repeat(70)}`) }, 'too_deep'],
  ])('fails only the call with %s', async (_, bad, code) => {
    const { client, socket, errors } = connected({ format });
    client.publish('s', { k: 1 }, { key: 'k' });
    expect(await outcome(client.publish('s', bad, { key: 'k' }))).toBe(code);
    client.publish('s', { k: 2 }, { key: 'k' });
    expect(socket.take()).toMatchObject([{ first: 1, events: [{ k: 1 }, { k: 2 }] }]);
    expect(errors).toMatchObject([{ code }]);
  });

  it("splits a large call within the broker's limit, and resolves after the last part", async () => {
    const { client, socket } = connected({ format }, { limits: { frameBytes: 8000, eventBytes: 4000 } });
    const all = range(1, 500).map((n) => padded(n, n % 100 === 0 ? 1900 : 20));
    const done = client.publish('s', all);
    const pubs = socket.take();
    expect(pubs.flatMap((pub) => pub.events)).toEqual(all);
    expect(pubs.map((pub) => pub.first)).toEqual(pubs.map((pub) => pub.events[0].n));
    expect(Math.max(...socket.frames.map((frame) => Buffer.byteLength(frame)))).toBeLessThanOrEqual(8000);
    socket.ok(...pubs.slice(1));
    expect(await outcome(done)).toBe('pending');
    socket.ok(pubs[0]);
    expect(await outcome(done)).toBe('resolved');
  });
});

describe('after a change of connection', () => {
  it('sends the unacknowledged again, with `after` until one is acknowledged', () => {
    const rig = connected();
    const send = (options = {}) => {
      rig.client.publish('s', { k: 1 }, options);
      return rig.socket.take()[0];
    };
    const [acknowledged, unkeyed, keyed] = [send(), send(), send({ key: 'k' })];
    rig.socket.say({ op: 'ok', id: acknowledged.id, position: ['x', 7] });
    expect(rig.reconnect().take()).toEqual([{ ...unkeyed, after: ['x', 7] }, keyed]);
    rig.socket.ok(keyed);
    expect(send().after).toEqual(['x', 7]);
    rig.socket.say({ op: 'ok', id: unkeyed.id, position: ['y', 1] });
    expect(send().after).toBeUndefined();
    expect(rig.reconnect().take()).toMatchObject([{ after: ['y', 1] }, { after: ['y', 1] }]);
  });

  it.each(['x', 'é', '😀'])('keeps large batches of %s whole, whatever uses their buffers next', (letter) => {
    const rig = connected();
    const batch = (n) => range(1, 100).map((i) => ({ n, i, pad: 'x'.repeat(400) + letter.repeat(n * 30) }));
    const send = (n, stream = 's') => {
      rig.client.publish(stream, batch(n));
      return rig.socket.take();
    };
    const [[first], [second]] = [send(0), send(1)];
    rig.socket.say({ op: 'ok', id: first.id, position: ['x', 7] });
    const later = [...send(2), ...send(3, 's'.repeat(500)), ...send(4)];
    const expected = [1, 2, 3, 4].flatMap(batch);
    expect([second, ...later].flatMap(({ events }) => events)).toEqual(expected);
    const again = rig.reconnect().take();
    expect([again[0].after, again.flatMap(({ events }) => events)]).toEqual([['x', 7], expected]);
  });

  it("takes a draining broker's last acknowledgements, and sends only the rest elsewhere", async () => {
    const rig = connected({}, { urls: ['ws://b'] });
    const calls = ['s', 't'].map((stream) => rig.client.publish(stream, {}));
    const [taken, refused] = rig.socket.take();
    rig.socket.refuse(refused, 'draining');
    rig.client.publish('u', {});
    expect(rig.socket.take()).toEqual([]);
    rig.socket.say({ op: 'ok', id: taken.id }, { op: 'drain' });
    expect(rig.nextDial().accept().take()).toMatchObject([refused, { stream: 'u' }]);
    expect(await Promise.all(calls.map(outcome))).toEqual(['resolved', 'pending']);
    expect(rig.errors).toEqual([]);
  });

  it('fails a batch that the new broker would close the connection for', async () => {
    const rig = connected();
    const done = rig.client.publish('s', padded(1, 5000));
    rig.socket.take();
    expect(rig.reconnect({ limits: { frameBytes: 4000, eventBytes: 4000 } }).take()).toEqual([]);
    expect(await outcome(done)).toBe('too_large');
  });
});

describe('flow control', () => {
  it('bounds what is in flight, holds `ready`, and refuses past the queue limit', async () => {
    const { client, socket } = connected({ queueBytes: 12_000_000 });
    const calls = range(1, 125).map((n) => client.publish('s', padded(n, 100_000)));
    const ready = client.ready();
    expect(await outcome(calls[124])).toBe('too_many');
    expect(await outcome(ready)).toBe('pending');
    const numbers = [];
    for (let pubs = socket.take(); pubs.length > 0; pubs = socket.take()) {
      expect(pubs.length).toBeLessThanOrEqual(42);
      numbers.push(...pubs.map((pub) => pub.events[0].n));
      socket.ok(...pubs);
    }
    expect(numbers).toEqual(range(1, 119));
    expect(await outcome(ready)).toBe('resolved');
  });
});

describe('failures', () => {
  it('reach onError and the next flush when the promise is ignored', async () => {
    const { client, socket, errors } = connected();
    client.publish('s', {});
    socket.refuse(socket.take()[0], 'forbidden');
    expect(errors).toMatchObject([{ code: 'forbidden' }]);
    expect(await outcome(client.flush())).toBe('forbidden');
    expect(await outcome(client.flush())).toBe('resolved');
  });

  it('reject a flush that is waiting, which does not wait for later publishes', async () => {
    const { client, socket } = connected();
    client.publish('s', {});
    const flushed = client.flush();
    client.publish('s', {});
    socket.refuse(socket.take()[0], 'rate_limited');
    expect(await outcome(flushed)).toBe('rate_limited');
  });

  it('do not leave a publish hanging when the broker cannot read its id', async () => {
    const { client, socket, clock } = connected();
    const calls = ['s', 't'].map((stream) => client.publish(stream, {}));
    const [, readable] = socket.take();
    socket.refuse({}, 'too_deep');
    socket.ok(readable);
    clock.advance(30_000);
    expect(await Promise.all(calls.map(outcome))).toEqual(['too_deep', 'resolved']);
  });
});

describe('close', () => {
  it('waits for acknowledgements, across a reconnect, and leaves no timer', async () => {
    const rig = connected();
    rig.client.publish('s', {});
    const closed = rig.client.close();
    expect(await outcome(rig.client.publish('s', {}))).toBe('closed');
    rig.reconnect();
    expect(await outcome(closed)).toBe('pending');
    rig.socket.ok(...rig.socket.take());
    expect(await outcome(closed)).toBe('resolved');
    expect([rig.socket.closed, rig.client.state, rig.clock.timers.size]).toEqual([true, 'closed', 0]);
  });

  it('gives up in time, and says how much was not acknowledged', async () => {
    const { client, clock } = connected();
    const published = client.publish('s', [{}, {}, {}]);
    const closed = client.close();
    clock.advance(5100);
    await expect(closed).rejects.toThrow('Events not acknowledged: 3.');
    expect(await outcome(published)).toBe('closed');
  });
});
