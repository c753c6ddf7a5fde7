/** Views in a simulated mesh, under faults that must cost them no change. */

import { describe, expect, it } from 'vitest';
import { plain } from '../sim/plain-client.js';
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

describe('a view that resumes', () => {
  /** Resumes from before a write of the key `k` that is inside the filter. */
  async function resume(held: (version: number) => object, era = undefined) {
    const { cluster, members } = await scene(1);
    const [first, second] = [plain(members[0]), plain(members[0])];
    const sub = { op: 'sub', id: 1, filter: { x: [0, 10] }, track: true, resumable: true, group: 'g' };
    first.send({ op: 'hello' }, sub);
    await cluster.run(100);
    const [{ cursor }] = first.of('cursor');
    first.put(2, [{ k: 'k', x: 1 }]);
    await cluster.run(100);
    const [version] = first.of('events')[0].versions;
    const resume = {
      keys: [],
      versions: [],
      ...held(version),
      cursor: { ...cursor, era: era ?? cursor.era },
    };
    second.send({ op: 'hello' }, { ...sub, resume });
    await cluster.run(200);
    return second;
  }

  it('does not let a replayed value in, if a later one has left', async () => {
    expect((await resume((version) => ({ exits: [['k', version + 2]] }))).events()).toEqual([]);
    expect((await resume((version) => ({ exits: [['k', version - 2]] }))).events()).toHaveLength(1);
  });

  it('trusts no version from a mesh that has started afresh', async () => {
    const ahead = (version) => ({ exits: [['k', version + 600_000_000]] });
    expect((await resume(ahead, 'era-gone')).events()).toHaveLength(1);
  });

  it.each([[{}], [[['k']]], [[[7, 1]]], [new Array(10_001).fill(['k', 1])]])(
    'is refused if its exits are malformed or too many (%#)',
    async (exits) => {
      const errors = (await resume(() => ({ exits }))).of('error');
      expect(errors).toMatchObject([{ code: 'bad_message', message: expect.stringContaining('"exits"') }]);
    },
  );
});
