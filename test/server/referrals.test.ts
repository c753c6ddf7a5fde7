import { expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { defer, http, serve, until } from './harness.js';

it.each(['json', 'cbor'] as const)(
  'a client moves off a broker whose event loop is busy, in %s',
  async (format) => {
    // Brokers of one process have the same load, so only their limits tell them apart.
    const full = await serve({ limits: { referAbove: 1 }, timers: { overload: 250 } });
    const free = await serve({ limits: { referAbove: 100 }, join: full.url });
    const [got, gaps] = [[], []];
    const client = await connect(full.url, { format, onGap: (gap) => gaps.push(gap) });
    defer(() => client.close());
    await client.subscribe('s', {}, ({ n }) => got.push(n));
    const sent = [];
    const publish = () => client.publish('s', { n: sent.push(sent.length + 1) });
    await until(() => publish().then(() => client.url === free.url));
    await publish();
    await until(() => got.length >= sent.length);
    expect([got, gaps]).toEqual([sent, []]);
    expect((await http(full, '/metrics')).text).toMatch(/^rangecast_referrals_total [1-9]/m);
  },
);
