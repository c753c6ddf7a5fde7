/** Faults of the overlay under which a broker could take a part of the mesh for the whole. */

import { expect, it } from 'vitest';
import type { Point } from '../../src/overlay/peer.js';
import { repairOf } from '../overlay/corrupt.js';
import { plain } from '../sim/plain-client.js';
import { scene, upTo } from '../sim/scene.js';

const TRIANGLE: Point[] = [
  [-65, 5],
  [56, 8],
  [-160, -22],
];

async function count(cluster, member) {
  const { send, of } = plain(member);
  send({ op: 'query', id: 1, count: true });
  await cluster.until(() => of('result').length > 0);
  const [{ count, partial }] = of('result');
  return partial ? 'partial' : count;
}

it('answers in full while two brokers that should be neighbours cannot link', async () => {
  const { cluster, members, speak } = await scene(TRIANGLE, { overlayTimers: { missingMs: 5000 } });
  cluster.network.block(members[0].host, members[2].host);
  await cluster.run(30_000, 250);
  await speak(members[2], { discover: false }).say(upTo(30), {}, { key: 'n' });
  for (const member of members) expect(await count(cluster, member)).toBe(30);
});

it('asks its neighbours when its records of them have been wiped', async () => {
  const { cluster, members, speak } = await scene(TRIANGLE);
  await speak(members[0]).say(upTo(300), {}, { key: 'n' });
  const repair = repairOf(members[0].broker.context.mesh);
  repair.candidates.clear();
  repair.settle();
  expect(members[0].broker.context.mesh.neighbors).toHaveLength(2);
  expect(await count(cluster, members[0])).toBe(300);
});

it('answers `partial` in a mesh that has formed around a broker whose join address is out of reach', async () => {
  const { cluster, members, speak } = await scene(1);
  await speak(members[0]).say(upTo(30), {}, { key: 'n' });
  cluster.network.partition([members[0].host]);
  const first = cluster.add({ join: [members[0].url] });
  await cluster.run(200);
  const second = cluster.add({ join: [first.url] });
  await cluster.run(10_000, 250);
  expect(await count(cluster, second)).toBe('partial');
  cluster.network.heal();
  await cluster.run(10_000, 250);
  expect(await count(cluster, second)).toBe(30);
});

it('answers in full on a broker that an older mesh has taken back, whatever its join address does', async () => {
  const { cluster, members, speak } = await scene(TRIANGLE);
  await speak(members[0]).say(upTo(30), {}, { key: 'n' });
  const switchedOff = cluster.add({ join: [] });
  cluster.crash(switchedOff, true);
  cluster.crash(members[1]);
  await cluster.run(1000);
  const restarted = cluster.add({ url: members[1].url, join: [switchedOff.url] });
  await cluster.run(5000, 250);
  expect(await count(cluster, restarted)).toBe(30);
});

it('answers in full at every moment after a crash', async () => {
  const { cluster, members, speak } = await scene(TRIANGLE);
  await speak(members[0]).say(upTo(30), {}, { key: 'n' });
  const { send, of } = plain(members[0]);
  // The neighbours hear of it just before a turn of their repair loop.
  await cluster.run(245 - (cluster.clock.now() % 250) + 250);
  cluster.crash(members[1]);
  for (const id of upTo(100)) {
    send({ op: 'query', id, count: true });
    await cluster.run(3);
  }
  await cluster.until(() => of('result').length === 100);
  expect(of('result').filter(({ count, partial }) => partial || count !== 30)).toEqual([]);
});

it('answers `partial` once the broker that led round a cut link has left', async () => {
  const { cluster, members, speak } = await scene(TRIANGLE);
  await speak(members[0]).say(upTo(30), {}, { key: 'n' });
  cluster.network.block(members[0].host, members[2].host);
  await cluster.run(15_000, 250);
  cluster.drain(members[1]);
  await cluster.run(15_000, 250);
  expect([await count(cluster, members[0]), await count(cluster, members[2])]).toEqual([
    'partial',
    'partial',
  ]);
});

it('reads the journal again when a silent join address answers', async () => {
  const { cluster, members, speak } = await scene(1, { journalled: true });
  const [unmet] = members;
  const writer = speak(unmet, { discover: false });
  cluster.network.partition([unmet.host, writer.host]);
  const first = cluster.add({ url: 'ws://first', join: [unmet.url, 'ws://second'] });
  cluster.add({ url: 'ws://second', join: [unmet.url, first.url] });
  await cluster.run(3000);
  expect(await count(cluster, first)).toBe(0);
  await writer.say(upTo(30), {}, { key: 'n' });
  cluster.crash(unmet);
  cluster.network.heal();
  await cluster.run(15_000, 250);
  expect(await count(cluster, first)).toBe(30);
});
