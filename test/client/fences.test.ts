import { expect, test } from 'vitest';
import { connected, outcome, range } from './scripted-broker.js';

const depot = (name, to = 'visits') => ({ name, filter: { x: [0, 1] }, to });

test('requests for one name go one at a time, also across a reconnect, and others pass them', async () => {
  const rig = connected();
  const calls = [
    rig.client.fence('s', depot('a', 'old')),
    rig.client.unfence('s', 'a'),
    rig.client.fence('s', depot('a', 'new')),
    rig.client.fence('s', depot('b')),
  ];
  const [first, other, ...early] = rig.socket.take();
  expect([first, other.name, early]).toEqual([
    { op: 'fence', id: first.id, stream: 's', ...depot('a', 'old') },
    'b',
    [],
  ]);
  rig.socket.ok(other);
  expect(rig.reconnect().take()).toEqual([first]);
  rig.socket.refuse(first, 'forbidden');
  const [second] = rig.socket.take();
  expect(second).toMatchObject({ op: 'unfence', name: 'a' });
  rig.socket.ok(second);
  expect(rig.socket.take()).toMatchObject([{ op: 'fence', to: 'new' }]);
  expect(await Promise.all(calls.map(outcome))).toEqual(['forbidden', 'resolved', 'pending', 'resolved']);
});

test('at most 1,024 are unanswered, and closing fails those that wait', async () => {
  const { client, socket } = connected();
  const calls = [...range(1, 1030), 1030].map((n) => client.fence('s', depot(`d${n}`)));
  const sent = socket.take();
  expect(sent.length).toBe(1024);
  socket.ok(...sent.slice(0, 2));
  expect(socket.take().map(({ name }) => name)).toEqual(['d1025', 'd1026']);
  await client.close();
  expect(await Promise.all(calls.map(outcome))).toEqual(calls.map((_, i) => (i < 2 ? 'resolved' : 'closed')));
});

test('the list has every page, and is partial if one was', async () => {
  const rig = connected();
  const list = rig.client.fences('s');
  const [first] = rig.socket.take();
  rig.socket.say({ op: 'result', id: first.id, events: [depot('a')], partial: true, next: 'page' });
  await outcome(list);
  const [second] = rig.reconnect().take();
  expect(second).toMatchObject({ op: 'fences', stream: 's', after: 'page' });
  rig.socket.say({ op: 'result', id: second.id, events: [depot('b')], partial: false });
  expect(await list).toEqual({ fences: [depot('a'), depot('b')], partial: true });
});
