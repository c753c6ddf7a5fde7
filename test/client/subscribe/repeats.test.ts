import { describe, expect, it } from 'vitest';
import { plain } from '../../sim/plain-client.js';
import { chain, scene, upTo } from '../../sim/scene.js';

describe('event numbers, through real brokers', () => {
  it('give a gap for a batch whose refusal was lost, and that another broker took after later ones', async () => {
    const { cluster, members, listen, speak } = await scene(chain(2), {
      limits: { publishRate: 10 } as never,
    });
    const { got, gaps } = await listen(members[1]);
    const { client, host, say } = speak(members[0]);
    await say(upTo(15));
    cluster.network.block(members[0].host, host);
    const refused = client.publish('s', { n: 15 });
    await cluster.run(1500);
    const later = client.publish('s', { n: 16 });
    await cluster.until(() => got.includes(16));
    expect(gaps).toEqual([]);

    await cluster.outcome(Promise.all([refused, later]));
    await say([17]);
    await cluster.until(() => got.includes(17));
    expect(client.url).toBe(members[1].url);
    expect([got, gaps]).toEqual([[...upTo(15), 16, 17], ['source_unreachable']]);
  });

  it('give no gap for a repeat that only a later filter matches', async () => {
    const { cluster, members, listen } = await scene(chain(2));
    const { got, gaps, subscription } = await listen(members[1], { n: 2 });
    for (const member of members) {
      const publisher = plain(member);
      const pubs = [1, 2].map((n) => ({ op: 'pub', id: n, first: n, events: [{ n }] }));
      publisher.send({ op: 'hello', publisher: 'p' }, ...pubs);
      await cluster.run(2000);
      await cluster.outcome(subscription.update({}));
    }
    expect([got, gaps]).toEqual([[2], []]);
  });

  it.each([{}, { key: 'n' }])('may start at 0, with %o', async (how) => {
    const { cluster, members, listen } = await scene(chain(2));
    const { got, gaps } = await listen(members[1]);
    const pub = { op: 'pub', id: 1, first: 0, events: [{ n: 7 }], ...how };
    for (const member of members) {
      const publisher = plain(member);
      publisher.send({ op: 'hello', publisher: 'p' }, pub);
      await cluster.until(() => publisher.of('ok').length === 1);
    }
    await cluster.run(2000);
    expect([got, gaps]).toEqual([[7], []]);
  });
});
