import { describe, expect, it } from 'vitest';
import type { Point } from '../../src/overlay/peer.js';
import { chain, scene, upTo } from '../sim/scene.js';

describe('a source tree', () => {
  it('carries an event published at the far end of a chain the moment that sub is answered', async () => {
    const { cluster, members, connect, speak } = await scene(chain(8));
    const { client } = connect(members[7]);
    const { say } = speak(members[0]);
    const got: number[] = [];
    for (const n of upTo(30)) {
      await cluster.outcome(client.subscribe<{ n: number }>('s', { n }, (event) => got.push(event.n)));
      await say([n]);
    }
    await cluster.run(500);
    expect(got).toEqual(upTo(30));
    // The tree did it, without the help of replay.
    expect(cluster.total('replayed')).toBe(0);
  });

  it('reaches each broker once, and carries nothing that nobody wants', async () => {
    const { cluster, members, listen, speak } = await scene(40);
    const listeners = [];
    for (const member of members) listeners.push(await listen(member, { n: [0, 9] }));
    const { say } = speak(members[3]);
    await say(upTo(100, 10));
    await cluster.run(1000);
    expect(cluster.total('forwarded')).toBe(0);

    await say(upTo(20));
    await cluster.run(1000);
    expect(listeners.map(({ got }) => got)).toEqual(members.map(() => upTo(10)));
    expect(['forwarded', 'received', 'wasted'].map((name) => cluster.total(name as 'wasted'))).toEqual([
      390, 390, 0,
    ]);

    for (const { subscription } of listeners) subscription.close();
    await cluster.run(20_000, 250);
    await say(upTo(20));
    await cluster.run(1000);
    expect(cluster.total('forwarded')).toBe(390);
  });

  it.each([
    ['random positions', 30],
    [
      'a grid, with brokers on the circle',
      upTo(25).map((i): Point => [(i % 5) * 20, Math.floor(i / 5) * 20]),
    ],
    ['equal positions', upTo(9).map((i): Point => [(i % 3) * 40, 0])],
  ])('takes a radius publish to exactly the brokers inside, on %s', async (_name, brokers) => {
    const { cluster, members, listen, speak } = await scene(brokers);
    const listeners = [];
    for (const member of members) listeners.push(await listen(member));
    const radii = [0, 20, 40, 75, 130];
    const { say } = speak(members[6]);
    for (const radius of radii) await say([radius], {}, { radius });
    await cluster.run(2000);
    const [x, y] = members[6].broker.status().position;
    const expected = members.map(({ broker }) => {
      const { position } = broker.status();
      return radii.filter((radius) => Math.hypot(position[0] - x, position[1] - y) <= radius);
    });
    expect(listeners.map(({ got }) => got)).toEqual(expected);
    expect(cluster.total('received')).toBe(expected.flat().length - radii.length);
  });

  it('loses nothing that is inside both filters while one replaces the other', async () => {
    const { cluster, members, listen, speak } = await scene(chain(5));
    const { got, subscription } = await listen(members[4], { x: [0, 5] });
    const { client } = speak(members[0]);
    for (const n of upTo(300)) {
      client.publish('s', { n, x: 5 });
      if (n % 7 === 0) subscription.update({ x: [5 - cluster.random(), 5 + cluster.random()] });
      await cluster.run(5);
    }
    await cluster.run(1000);
    expect(got).toEqual(upTo(300));
  });

  it('sends nothing for a change that is already covered', async () => {
    const { cluster, members, listen, speak } = await scene(chain(3));
    await speak(members[0]).say([0]);
    await listen(members[2], { x: [0, 100] });
    const { subscription } = await listen(members[2], { x: [1, 2] });
    const { uplink } = [...members[2].broker.services.trees.trees.values()][0];
    const stamp = () => [uplink.requiredVersion(0), uplink.ackedVersion, uplink.subtree.summary.digest];
    const before = stamp();
    for (const x of upTo(50)) await cluster.outcome(subscription.update({ x: [x, x + 1] }));
    await cluster.run(5000, 250);
    expect(stamp()).toEqual(before);
  });

  it('keeps within the budget of boxes on each link, and still delivers exactly', async () => {
    const { cluster, members, connect, speak } = await scene(chain(3), { limits: { summaryBoxes: 8 } });
    const { say } = speak(members[0]);
    await say([-1]);
    const { client } = connect(members[2]);
    const got: number[] = [];
    await cluster.outcome(
      Promise.all(
        upTo(200).map((i) => client.subscribe<{ n: number }>('s', { n: i * 3 }, ({ n }) => got.push(n))),
      ),
    );
    await say(upTo(1000));
    await cluster.run(1000);
    expect(got).toEqual(upTo(200).map((i) => i * 3));
    for (const { broker } of members.slice(0, 2)) {
      const [branch] = [...broker.services.trees.trees.values()][0].downlinks.values();
      expect(branch.summary.wanted.size).toBeLessThanOrEqual(8);
    }
  });

  it('does not give a new subscription what was published before it', async () => {
    const { cluster, members, listen, speak } = await scene(chain(3));
    const { say } = speak(members[0]);
    await say([1]);
    await cluster.run(100);
    const [joiner] = await cluster.grow([[30, 0]]);
    const listeners = [await listen(members[2]), await listen(joiner)];
    await say([2]);
    await cluster.run(2000);
    expect(listeners.map(({ got }) => got)).toEqual([[2], [2]]);
  });

  it('expires when its source is idle, without a gap, and the stream goes on in a new one', async () => {
    const { cluster, members, listen, speak } = await scene(chain(3));
    const { got, gaps } = await listen(members[2]);
    const { say } = speak(members[0]);
    await say([1]);
    await cluster.run(125_000, 1000);
    expect(members.map(({ broker }) => broker.services.trees.trees.size)).toEqual([0, 0, 0]);
    expect(members[0].broker.status().gauges).toMatchObject({ sources: 0, logBytes: 0 });
    await say([2]);
    await cluster.run(1000);
    expect({ got, gaps }).toEqual({ got: [1, 2], gaps: [] });
  });
});
