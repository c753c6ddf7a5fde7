import { expect, it } from 'vitest';
import { Cluster } from '../sim/cluster.js';
import { upTo } from '../sim/scene.js';

const ZONES = ['a', 'b', 'c'];

/** Brokers at random positions, so that nearness says nothing of the zone. */
async function zoned(count: number) {
  const cluster = new Cluster(count);
  const members = upTo(count).map((i) => cluster.add({ settings: { zone: ZONES[i % 3] } }));
  await cluster.settle();
  await cluster.run(1000);
  return {
    cluster,
    members,
    zoneOf: (id) => members.find(({ broker }) => broker.status().id === id).broker.status().zone,
  };
}

it.each([9, 36])('an event enters each other zone once, among %i brokers', async (count) => {
  const { cluster, members, zoneOf } = await zoned(count);
  const got = members.map(() => []);
  for (const [i, member] of members.entries())
    await cluster.outcome(cluster.client(member).client.subscribe('s', {}, ({ n }) => got[i].push(n)));
  for (const [n, member] of members.slice(0, 3).entries())
    await cluster.outcome(cluster.client(member).client.publish('s', { n }));
  await cluster.run(1000);
  expect(got.map((each) => each.sort())).toEqual(members.map(() => [0, 1, 2]));
  const crossings = members.flatMap(({ broker }) =>
    [...broker.services.trees.trees.values()]
      .filter(({ uplink }) => uplink && zoneOf(uplink.parent.id) !== broker.status().zone)
      .map(({ info }) => `${zoneOf(info.origin.id)}>${broker.status().zone}`),
  );
  expect(crossings.sort()).toEqual(['a>b', 'a>c', 'b>a', 'b>c', 'c>a', 'c>b']);
  expect([cluster.total('forwarded'), cluster.faults]).toEqual([3 * (count - 1), []]);
});

it.each([[['a']], [['b', 'c']]])('losing the zones %j loses no value', async (lost) => {
  const { cluster, members } = await zoned(9);
  const stays = members.find(({ broker }) => !lost.includes(broker.status().zone));
  const { client } = cluster.client(stays);
  await cluster.outcome(
    client.publish(
      's',
      upTo(500).map((n) => ({ n })),
      { key: 'n' },
    ),
  );
  for (const member of members) if (lost.includes(member.broker.status().zone)) cluster.crash(member);
  await cluster.run(8000, 100);
  expect(await cluster.outcome(client.query('s', {}, { count: true }))).toMatchObject({
    count: 500,
    partial: false,
  });
  expect(cluster.faults).toEqual([]);
});
