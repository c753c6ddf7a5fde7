import { describe, expect, it } from 'vitest';
import { encodeMessage } from '../../src/overlay/codec.js';
import { chain, scene, upTo } from '../sim/scene.js';

const STREAMS = upTo(1000).map((i) => `stream-${i}`);

describe('1,000 new streams on two brokers with a round trip of 20 ms', () => {
  it.each([
    ['plain', {}],
    ['keyed', { key: 'n' }],
  ])('are all acknowledged within 3 s, and delivered: %s', async (_kind, options) => {
    const { cluster, members, connect } = await scene(chain(2), {}, { delay: [10, 10] });
    const [publisher, subscriber] = members.map((member) => connect(member, { discover: false }).client);
    const got = [];
    await cluster.outcome(
      Promise.all(STREAMS.map((stream) => subscriber.subscribe(stream, {}, ({ n }) => got.push(n)))),
    );
    const start = cluster.clock.now();
    await cluster.outcome(Promise.all(STREAMS.map((stream, n) => publisher.publish(stream, { n }, options))));
    expect(cluster.clock.now() - start).toBeLessThan(3000);
    await cluster.run(100);
    expect(got.sort((a, b) => a - b)).toEqual(upTo(1000));
    expect(cluster.total('replayed')).toBe(0);
  });

  it('cost a few bytes a second each while they are quiet, in a few messages for all', async () => {
    const { cluster, members, connect } = await scene(chain(2), {}, { delay: [10, 10] });
    const { client } = connect(members[0]);
    await cluster.outcome(Promise.all(STREAMS.map((stream) => client.publish(stream, {}))));
    await cluster.run(2000);
    const sizes = [];
    for (const { broker } of members) {
      const { mesh } = broker.context;
      const send = mesh.send.bind(mesh);
      mesh.send = (to, message) => {
        sizes.push(encodeMessage(message).length);
        send(to, message);
      };
    }
    await cluster.run(10_000, 250);
    expect(sizes.length / 10).toBeLessThan(8);
    expect(sizes.reduce((sum, size) => sum + size) / 10 / STREAMS.length).toBeLessThan(5);
  });
});
