import { describe, expect, it } from 'vitest';
import { chooseShortcuts } from '../../src/roster/choose-shortcuts.js';
import { seeded } from '../sim/random.js';
import { chain, scene, upTo } from '../sim/scene.js';
import { greedyPaths, mean, membersAt } from './members.js';

const SHORTCUTS = { limits: { shortcuts: 16 } };

describe('greedy paths', () => {
  it('take one hop in a mesh of up to 17', () => {
    const random = seeded(1);
    expect(new Set(greedyPaths(membersAt(17, random), 16, 200, random).hops)).toEqual(new Set([1]));
  });

  it.each([100, 1000])('take under log N hops among %i brokers, over a bounded number of links', (count) => {
    const random = seeded(count);
    const members = membersAt(count, random);
    const [short, plain] = [16, 0].map((shortcuts) => greedyPaths(members, shortcuts, 100, random));
    expect(mean(short.hops)).toBeLessThan(Math.log(count));
    expect(mean(short.hops)).toBeLessThan(mean(plain.hops) / 2);
    expect(Math.max(...short.links)).toBeLessThan(40);
  });
});

it('changes few shortcuts when a broker joins', () => {
  const members = membersAt(201, seeded(1));
  const changed = members.slice(0, 200).map((self) => {
    const before = chooseShortcuts(self, members.slice(0, 200), 16);
    return chooseShortcuts(self, members, 16).filter((peer) => !before.includes(peer)).length;
  });
  expect(mean(changed)).toBeLessThan(1);
});

describe('in a row of five', () => {
  async function row() {
    const built = await scene(chain(5), SHORTCUTS);
    await built.cluster.run(500);
    const listener = await built.listen(built.members[4], {}, { discover: false });
    return { ...built, ...listener, say: built.speak(built.members[0], { discover: false }).say };
  }

  it('the first events of a stream cross one link, and the status lists it beside the neighbours', async () => {
    const { cluster, members, got, say } = await row();
    await say(upTo(10));
    await cluster.run(500);
    expect([got, cluster.total('forwarded'), cluster.total('replayed')]).toEqual([upTo(10), 10, 0]);
    const { neighbors, shortcuts, members: count } = members[0].broker.status();
    const urls = (peers) => peers.map(({ url }) => url).sort();
    expect([urls(neighbors), urls(shortcuts), count]).toEqual([[members[1].url], urls(members.slice(2)), 5]);
  });

  it('events and writes go round a shortcut that is cut, and no answer is partial', async () => {
    const { cluster, members, got, gaps, say, client } = await row();
    await say([0]);
    cluster.network.block(members[0].host, members[4].host);
    await say(upTo(50, 1), {}, { key: 'n' });
    await cluster.run(10_000, 100);
    await say(upTo(50, 51), {}, { key: 'n' });
    await cluster.run(1000);
    expect([got.toSorted((a, b) => a - b), gaps]).toEqual([upTo(101), []]);
    expect(await cluster.outcome(client.query('s', {}, { count: true }))).toMatchObject({
      count: 100,
      partial: false,
    });
  });

  it('an idle shortcut carries one byte a second', async () => {
    const sent = async (settings) => {
      const { cluster, members } = await scene(chain(5), settings);
      await cluster.run(10_000, 500);
      const before = members[0].host.bytesSent;
      await cluster.run(60_000, 500);
      return members[0].host.bytesSent - before;
    };
    // Three shortcuts for a minute. The rest differs by a few bytes in the clocks' readings.
    expect((await sent(SHORTCUTS)) - (await sent({}))).toBeLessThan(2 * 3 * 60);
  });
});

it('asks each of more brokers than one asks by itself, once', async () => {
  const { cluster, members, speak } = await scene(20);
  const { client, say } = speak(members[0]);
  await say(upTo(400), {}, { key: 'n' });
  expect(await cluster.outcome(client.query('s', {}, { count: true }))).toMatchObject({
    count: 400,
    partial: false,
  });
});
