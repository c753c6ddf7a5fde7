import { expect, test } from 'vitest';
import { connected, outcome } from '../scripted-broker.js';

test('publishes share a batch only if they have the same "order" and "merge"', () => {
  const { client, socket } = connected();
  for (const options of [{ order: 't' }, { order: 't' }, { order: 't', merge: true }, {}])
    client.publish('s', { k: 1, t: 1 }, { key: 'k', ...options });
  expect(socket.take().map(({ order, merge, events }) => [order, merge, events.length])).toEqual([
    ['t', undefined, 2],
    ['t', true, 1],
    [undefined, undefined, 1],
  ]);
});

test('an event with no time for "order" fails alone, unless it is a patch', async () => {
  const { client, socket } = connected();
  const options = { key: 'k', order: 't' };
  const calls = [1, 2n, new Date(3), '2026-01-05T10:00:00Z', 'noon', undefined].map((t) =>
    client.publish('s', { k: 1, t }, options),
  );
  calls.push(client.publish('s', { k: 1 }, { ...options, merge: true }));
  socket.ok(...socket.take());
  expect(await Promise.all(calls.map(outcome))).toEqual(
    calls.map((_, i) => (i === 4 || i === 5 ? 'bad_event' : 'resolved')),
  );
});

test.each(['json', 'cbor'])(
  'a deletion by filter is in flight alone, also when it is sent again (%s)',
  async (format) => {
    const rig = connected({ format });
    rig.client.publish('s', { k: 1 }, { key: 'k' });
    const deleted = rig.client.deleteWhere('s', { k: [0, 9] });
    rig.client.publish('s', { k: 2 }, { key: 'k' });
    const earlier = rig.socket.take();
    expect(earlier).toMatchObject([{ op: 'pub', first: 1 }]);
    expect(rig.reconnect().take()).toEqual(earlier);
    rig.socket.ok(...earlier);
    const deletion = rig.socket.take();
    expect(deletion).toEqual([{ op: 'del', id: expect.any(Number), stream: 's', filter: { k: [0, 9] } }]);
    expect(rig.reconnect().take()).toEqual(deletion);
    rig.socket.say({ op: 'ok', id: deletion[0].id, count: 7 });
    expect(await deleted).toBe(7);
    expect(rig.socket.take()).toMatchObject([{ op: 'pub', first: 2, events: [{ k: 2 }] }]);
  },
);

test('a deletion whose filter or condition is missing is refused, and an unanswered one fails at the close', async () => {
  const { client, socket, clock } = connected();
  for (const filter of [undefined, ' ', { tenant: undefined }])
    expect(await outcome(client.deleteWhere('s', filter))).toBe('bad_filter');
  expect(socket.take()).toEqual([]);
  const deleted = client.deleteWhere('s', {});
  client.close();
  clock.advance(5000);
  expect(await outcome(deleted)).toBe('closed');
});
