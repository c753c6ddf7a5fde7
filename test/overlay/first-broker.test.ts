/** Whole brokers that share one join list and start in its order, as the pods of a StatefulSet do. */

import { describe, expect, it } from 'vitest';
import { DEFAULT_OVERLAY_TIMERS } from '../../src/overlay/timers.js';
import { Cluster, type Member } from '../sim/cluster.js';

const urls = ['ws://pod-0', 'ws://pod-1', 'ws://pod-2'];
const { aloneMs } = DEFAULT_OVERLAY_TIMERS;

function statefulSet(namedIds: boolean, absent: 'refuse' | 'hang') {
  const cluster = new Cluster(1, { knownAddress: true });
  if (absent === 'hang') {
    for (const url of urls) {
      const host = cluster.network.host(url);
      host.listen(url, () => expect.unreachable());
      host.crash({ silent: true });
    }
  }
  const onIdInUse = (holder: string) => cluster.faults.push(`id in use at ${holder}`);
  const add = (i: number) =>
    cluster.add({ url: urls[i], join: urls, ...(namedIds && { id: `pod-${i}`, settings: { onIdInUse } }) });
  const withClient = async (member: Member, use) => {
    const { client } = cluster.client(member);
    const result = await cluster.outcome(use(client));
    await cluster.outcome(client.close());
    return result;
  };
  return {
    cluster,
    add,
    async start(i: number) {
      const member = add(i);
      await cluster.until(() => member.broker.ready);
      return member;
    },
    write: (member: Member, ids: string[]) =>
      withClient(member, (client) =>
        client.publish(
          'vans',
          ids.map((id) => ({ id })),
          { key: 'id' },
        ),
      ),
    async read(member: Member) {
      const { events, partial } = await withClient(member, (client) => client.query('vans', {}));
      return { ids: events.map(({ id }) => id).sort(), partial };
    },
  };
}

const vans = Array.from({ length: 30 }, (_, i) => `van-${i}`).sort();

describe.each([
  [true, 'hang'],
  [true, 'refuse'],
  [false, 'hang'],
  [false, 'refuse'],
] as const)('with chosen ids: %s, where dials of absent brokers %s', (namedIds, absent) => {
  async function running() {
    const set = statefulSet(namedIds, absent);
    const first = await set.start(0);
    await set.write(first, vans);
    await set.start(1);
    await set.start(2);
    const expectOneMesh = async (ids: string[]) => {
      await set.cluster.settle();
      await set.cluster.run(10_000);
      for (const member of set.cluster.live) {
        expect(member.broker.status()).toMatchObject({ members: 3, lost: [] });
        expect(await set.read(member)).toEqual({ ids, partial: false });
      }
      expect(set.cluster.faults).toEqual([]);
    };
    await expectOneMesh(vans);
    return { ...set, first, expectOneMesh };
  }

  it('the first starts the mesh, and after a crash joins it before it is ready', async () => {
    const { cluster, first, start, expectOneMesh } = await running();
    cluster.crash(first, absent === 'hang');
    expect((await start(0)).broker.status().members).toBe(3);
    await expectOneMesh(vans);
  });

  it('the first restarts out of reach, says that its answers are partial, and merges without loss', async () => {
    const { cluster, first, add, read, write, expectOneMesh } = await running();
    await cluster.outcome(new Promise<void>((resolve) => cluster.drain(first, resolve)));
    const restarted = add(0);
    cluster.network.bar(
      (from, to) =>
        [from, to].every(({ name }) => urls.includes(name)) && [from, to].includes(restarted.host),
    );
    await cluster.run(aloneMs - 100);
    expect(restarted.broker.ready).toBe(false);
    await cluster.until(() => restarted.broker.ready);
    await write(restarted, ['z']);
    expect(await read(restarted)).toEqual({ ids: ['z'], partial: true });
    cluster.network.heal();
    await expectOneMesh([...vans, 'z']);
  });

  it('no other starts a mesh', async () => {
    const { cluster, add } = statefulSet(namedIds, absent);
    const second = add(1);
    await cluster.run(60_000, 1000);
    expect(second.broker.ready).toBe(false);
  });
});
