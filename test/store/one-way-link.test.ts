import { expect, it } from 'vitest';
import { scene, upTo } from '../sim/scene.js';

it('answers right or `partial` while two neighbours reach each other only through a third', async () => {
  const { cluster, members, speak } = await scene([
    [-65, 5],
    [56, 8],
    [-160, -22],
  ]);
  const [near, far] = [speak(members[0], { discover: false }), speak(members[2], { discover: false })];
  await far.say(upTo(30), { round: 0 }, { key: 'n' });
  cluster.network.block(members[0].host, members[2].host);
  for (const round of upTo(4, 1)) {
    await cluster.run(7000);
    const outcomes = upTo(30).map((n) => far.client.publish('s', { n, round }, { key: 'n' }));
    await cluster.outcome(Promise.all(outcomes));
    const { count, partial } = await cluster.outcome(near.client.query('s', { round }, { count: true }));
    expect(partial || count === 30).toBe(true);
  }
});
