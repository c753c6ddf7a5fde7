import { expect, it } from 'vitest';
import { Cluster } from './cluster.js';

const entry = (to) => ({ from: to - 1, to, time: to, bytes: Buffer.of(to) });

function setUp() {
  const cluster = new Cluster(1);
  const { journal, network } = cluster;
  const host = network.host('a');
  const [a, b] = [journal.handle(host), journal.handle(network.host('b'))];
  const stored = async () => (await cluster.outcome(b.read('s', 'x', 0, 0, 99))).map(({ to }) => to);
  return { cluster, journal, host, a, b, stored };
}

it.each(['outage', 'freeze', 'delayWrites', 'loseWrites', 'loseAcknowledgements'])(
  'stores entries once and in order through %s',
  async (fault) => {
    const { cluster, journal, host, a, b, stored } = setUp();
    journal[fault](5000, host);
    const all = Promise.all([1, 2, 3].map((to) => a.append('s', 'x', entry(to))));
    await cluster.run(4000);
    expect([a.writable, b.writable]).toEqual([false, true]);
    await cluster.outcome(all);
    expect([await stored(), a.writable]).toEqual([[1, 2, 3], true]);
  },
);

it('lands the late writes of a dead broker', async () => {
  const { cluster, journal, host, a, b, stored } = setUp();
  journal.delayWrites(1000, host);
  a.append('s', 'x', entry(1));
  a.putFile('late', Buffer.of(1));
  host.crash();
  await cluster.outcome(b.putFile('early', Buffer.of(2)));
  expect(await stored()).toEqual([]);
  await cluster.run(1000);
  expect([await stored(), [...journal.store.files.keys()]]).toEqual([[1], ['early', 'late']]);
});

it('shows retention and a wipe in its state', async () => {
  const { cluster, journal, a, stored } = setUp();
  await cluster.outcome(Promise.all([1, 2, 3].map((to) => a.append('s', 'x', entry(to)))));
  journal.trim(1);
  const before = await cluster.outcome(a.inspect());
  expect([await stored(), before.first, before.last]).toEqual([[3], 3, 3]);
  journal.wipe();
  expect((await cluster.outcome(a.inspect())).id).not.toBe(before.id);
  expect(await stored()).toEqual([]);
});
