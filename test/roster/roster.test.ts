/** Every broker's roster, against the brokers that the test has left running on its side. */

import { expect, it } from 'vitest';
import { corruptOverlay } from '../overlay/corrupt.js';
import { chain, scene, upTo } from '../sim/scene.js';

const rosterOf = ({ broker }) => broker.services.roster.members.map(({ peer }) => peer.url).sort();
const urlsOf = (members) => members.map(({ url }) => url).sort();

/** Each roster that the brokers take on from now on. */
function record(members) {
  const rosters = [];
  for (const member of members) member.broker.services.roster.onChange(() => rosters.push(rosterOf(member)));
  return rosters;
}

it('follows random joins, drains, crashes and silent deaths', async () => {
  const { cluster } = await scene(8);
  for (const _ of upTo(12)) {
    for (const _ of upTo(1 + Math.floor(cluster.random() * 2))) {
      const how = cluster.live.length < 5 ? 'join' : cluster.pick(['join', 'drain', 'crash', 'vanish']);
      if (how === 'join') cluster.add();
      else if (how === 'drain') cluster.drain(cluster.pick(cluster.live.slice(1)));
      else cluster.crash(cluster.pick(cluster.live.slice(1)), how === 'vanish');
    }
    await cluster.run(12_000, 200);
    expect(cluster.live.map(rosterOf)).toEqual(cluster.live.map(() => urlsOf(cluster.live)));
    expect(new Set(cluster.live.map(({ broker }) => broker.services.roster.digest)).size).toBe(1);
  }
});

it('keeps those beyond a dead broker while the hole is closed', async () => {
  const { cluster, members } = await scene(chain(7));
  const rosters = record(members);
  cluster.crash(members[3]);
  await cluster.run(2000);
  expect(rosters.length).toBeGreaterThan(5);
  for (const roster of rosters) expect(roster).toEqual(expect.arrayContaining(urlsOf(cluster.live)));
  expect(cluster.live.map(rosterOf)).toEqual(cluster.live.map(() => urlsOf(cluster.live)));
});

it('has each side of a split, and all again when it heals', async () => {
  const { cluster, members } = await scene(chain(6));
  const sides = [members.slice(0, 3), members.slice(3)];
  cluster.network.partition(sides[0].map(({ host }) => host));
  await cluster.run(100_000, 500);
  for (const side of sides) expect(side.map(rosterOf)).toEqual(side.map(() => urlsOf(side)));
  cluster.network.heal();
  await cluster.run(10_000, 200);
  expect(members.map(rosterOf)).toEqual(members.map(() => urlsOf(members)));
});

it('does not change for a wrong neighbour table, or for a link that is cut while others lead round it', async () => {
  const { cluster, members } = await scene([
    [0, 0],
    [50, 5],
    [20, 40],
    [70, 50],
  ]);
  const rosters = record(members);
  for (const { broker, host } of members) {
    host.clock.soon(() => corruptOverlay(broker.context.mesh, cluster.random));
    await cluster.run(6000, 100);
  }
  cluster.network.block(members[0].host, members[1].host);
  await cluster.run(20_000, 100);
  expect(rosters).toEqual([]);
});
