/** Views in a simulated mesh, under faults that must cost them no change and no gap. */

import { expect, it } from 'vitest';
import { scene } from '../sim/scene.js';

const JOURNALLED = { journalled: true };

async function watch(cluster, client) {
  const seen = [];
  const onChange = (change, { x }) => seen.push(`${change} ${x}`);
  const onGap = ({ reason }) => seen.push(reason);
  await cluster.outcome(client.track('s', { x: [0, 10] }, { onChange, onGap }));
  return seen;
}

it('sees the exit of a value that expired while no broker ran', async () => {
  const { cluster, members, connect, speak } = await scene(1, JOURNALLED);
  const seen = await watch(cluster, connect(members[0]).client);
  await speak(members[0]).say([1], { x: 1 }, { key: 'n', ttl: 3 });
  await cluster.run(100);
  cluster.crash(members[0]);
  await cluster.run(5000);
  const restarted = cluster.add({ url: members[0].url, join: [], settings: JOURNALLED });
  await cluster.run(2000);
  await speak(restarted).say([1], { x: 2 }, { key: 'n' });
  await cluster.run(15_000, 100);
  expect(seen).toEqual(['enter 1', 'exit 1', 'enter 2']);
});

it('resumes on a broker whose clock is ten minutes ahead', async () => {
  const { cluster, members, connect, speak } = await scene(1, JOURNALLED);
  const seen = await watch(cluster, connect(members[0]).client);
  const ahead = cluster.add({ settings: JOURNALLED, wallOffset: 600_000 });
  await cluster.run(2000);
  cluster.drain(members[0]);
  await speak(ahead).say([1], { x: 1 }, { key: 'n' });
  await cluster.run(15_000, 100);
  expect(seen).toEqual(['enter 1']);
});
