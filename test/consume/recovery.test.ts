import { describe, expect, it } from 'vitest';
import { chain, scene, upTo } from '../sim/scene.js';

const STAY = { discover: false };

describe('replay', () => {
  it('brings the last batch of a stream, lost with a relay, although nothing follows it', async () => {
    const { cluster, members, listen, speak } = await scene(chain(3));
    const { got, gaps } = await listen(members[2]);
    const { say } = speak(members[0]);
    await say([1]);
    await cluster.run(100);
    members[1].host.pause(1000);
    await say([2]);
    cluster.crash(members[1]);
    await cluster.run(1000);
    expect({ got, gaps }).toEqual({ got: [1, 2], gaps: [] });
  });

  it('covers a source that began while the subscriber was cut off', async () => {
    const { cluster, members, listen, speak } = await scene(chain(4));
    const { got, gaps, host } = await listen(members[3]);
    cluster.network.partition([members[2].host, members[3].host, host]);
    await speak(members[0]).say([1, 2]);
    await cluster.run(50_000, 250);
    cluster.network.heal();
    await cluster.run(10_000, 250);
    expect({ got, gaps }).toEqual({ got: [1, 2], gaps: [] });
  });

  it('goes round a link that stays cut', async () => {
    const { cluster, members, listen, speak } = await scene([
      [0, 0],
      [10, 0],
      [5, 40],
    ]);
    const { got, gaps } = await listen(members[1]);
    const { say } = speak(members[0]);
    await say([0]);
    cluster.network.block(members[0].host, members[1].host);
    for (const n of upTo(20, 1)) {
      await say([n]);
      await cluster.run(5000, 250);
    }
    await cluster.run(30_000, 250);
    expect({ got, gaps }).toEqual({ got: upTo(21), gaps: [] });
  });

  it('keeps the order of a publisher that moves, and holds up nobody else meanwhile', async () => {
    const { cluster, members, listen, speak } = await scene(chain(3));
    const { got, gaps } = await listen(members[2]);
    const mover = speak(members[0]);
    await mover.say([1]);
    await cluster.until(() => got.length === 1);
    for (const other of members.slice(1)) cluster.network.block(members[0].host, other.host);
    await mover.say([2]);
    cluster.network.block(members[0].host, mover.host);
    await mover.say([3]);
    await speak(members.find(({ url }) => url === mover.client.url) ?? members[1]).say([100]);
    await cluster.run(1000);
    expect(got).toEqual([1, 100]);
    cluster.network.heal();
    await cluster.run(10_000, 250);
    expect({ got, gaps }).toEqual({ got: [1, 100, 2, 3], gaps: [] });
  });

  it('resumes a stored cursor on another broker, and starts from a time in the past', async () => {
    const { cluster, members, listen, speak } = await scene(chain(3));
    const first = await listen(members[1], { n: [0, 10] });
    const { say } = speak(members[0]);
    await say([1, 2]);
    await cluster.run(1000);
    const { cursor } = first.subscription;
    await say([3]);
    await cluster.run(1000);
    const since = cluster.clock.now();
    await speak(members[2]).say([4, 44]);
    await cluster.run(100);
    const resumed = await listen(members[2], { n: [0, 10] }, { cursor });
    const late = await listen(members[1], undefined, { since });
    await cluster.run(1000);
    await say([5]);
    await cluster.run(1000);
    expect([resumed.got.toSorted(), late.got, resumed.gaps, late.gaps]).toEqual([
      [3, 4, 5],
      [4, 44, 5],
      [],
      [],
    ]);
  });
});

describe('a gap', () => {
  it('comes within a second or two of the crash of a source', async () => {
    const { cluster, members, listen, speak } = await scene(chain(4));
    const { gaps } = await listen(members[3]);
    await speak(members[0]).say([1]);
    cluster.crash(members[0]);
    await cluster.run(2000);
    const later = await listen(members[2]);
    await cluster.run(70_000, 250);
    expect([gaps, later.gaps]).toEqual([['source_lost'], []]);
  });

  it('comes when the log has moved on, before the events that it still has', async () => {
    const { cluster, members, listen, speak } = await scene(chain(2), { limits: { logBytes: 64 * 1024 } });
    const { got, gaps, host } = await listen(members[1]);
    const { say } = speak(members[0]);
    await say([0]);
    await cluster.run(100);
    cluster.network.partition([members[1].host, host]);
    await cluster.run(6000, 250);
    for (const n of upTo(200, 1)) await say([n], { pad: 'x'.repeat(1000) });
    expect(members[0].broker.status().gauges.logBytes).toBeLessThanOrEqual(64 * 1024);
    cluster.network.heal();
    await cluster.run(10_000, 250);
    expect(gaps).toEqual(['log_expired']);
    expect(got).toEqual([0, ...upTo(201 - got[1], got[1])]);
    expect(got[1]).toBeGreaterThan(100);
  });

  it('comes when a broker that was cut off began a source and died unheard', async () => {
    const { cluster, members, listen, speak } = await scene(chain(3));
    const { got, gaps } = await listen(members[2]);
    const { say, host } = speak(members[0], STAY);
    cluster.network.partition([members[0].host, host]);
    await say([1]);
    cluster.crash(members[0]);
    cluster.network.heal();
    await cluster.run(10_000, 250);
    expect({ got, gaps }).toEqual({ got: [], gaps: ['source_lost'] });
  });

  it('does not come for a relay whose crash takes a moment to show as one', async () => {
    const { cluster, members, listen } = await scene(chain(3));
    const { gaps } = await listen(members[2]);
    // As a dying process does: it resets its links, and only then refuses new ones.
    members[1].host.pause(1000);
    for (const _ of upTo(40)) {
      cluster.network.dropConnections(members[1].host);
      await cluster.run(10);
    }
    cluster.crash(members[1]);
    await cluster.run(10_000, 250);
    expect(gaps).toEqual([]);
  });

  it('comes for a cursor from before every broker was restarted', async () => {
    const { cluster, members, listen } = await scene(1);
    const { subscription } = await listen(members[0]);
    await cluster.run(1000);
    cluster.crash(members[0]);
    const [fresh] = await cluster.grow(1);
    const { gaps } = await listen(fresh, undefined, { cursor: subscription.cursor });
    await cluster.run(1000);
    expect(gaps).toEqual(['cursor_expired']);
  });
});

describe('a broker that has not joined', () => {
  it('is not ready and takes no event, however long its join address takes to appear', async () => {
    const { cluster, listen, speak } = await scene(0);
    const early = cluster.add({ join: ['ws://seed'] });
    const published = speak(early).client.publish('s', { n: 1 });
    await cluster.run(40_000, 250);
    expect(early.broker.status()).toMatchObject({ ready: false, counters: { published: 0 } });
    const seed = cluster.add({ url: 'ws://seed', join: [] });
    cluster.network.partition([early.host]);
    const { got } = await listen(seed);
    cluster.network.heal();
    await cluster.outcome(published, 60_000, 20);
    await cluster.run(1000);
    expect(got).toEqual([1]);
  });
});

describe('flow control', () => {
  const pad = 'x'.repeat(10_000);

  it('slows the publisher to the pace of a busy link behind a relay, and skips nothing', async () => {
    const limits = { linkBytes: 100_000 };
    const { cluster, members, listen, speak } = await scene(chain(3), { limits }, { bytesPerSecond: 20e6 });
    const { got } = await listen(members[2]);
    const publishers = upTo(4).map(() => speak(members[0]).client);
    for (const n of upTo(2000)) publishers[n % 4].publish('s', { n, pad });
    let backlog = 0;
    const { mesh } = members[0].broker.context;
    await cluster.until(
      () => {
        backlog = Math.max(backlog, mesh.buffered(mesh.neighbors[0].id));
        return got.length === 2000;
      },
      30_000,
      1,
    );
    expect(backlog).toBeLessThan(3 * limits.linkBytes);
    expect(cluster.total('replayed')).toBe(0);
  });

  it('lets publishers go on past a frozen broker after the deadline, and replays to it later', async () => {
    const { cluster, members, listen, speak } = await scene(
      [
        [0, 0],
        [10, 0],
        [0, 10],
      ],
      { limits: { linkBytes: 50_000 } },
    );
    const [frozen, healthy] = [await listen(members[1], undefined, STAY), await listen(members[2])];
    const { client, say } = speak(members[0]);
    await say([0]);
    members[1].host.pause(3500);
    for (const n of upTo(300, 1)) client.publish('s', { n, pad });
    await cluster.run(3000);
    expect(healthy.got).toEqual(upTo(301));
    await cluster.run(10_000);
    expect([frozen.got, frozen.gaps]).toEqual([upTo(301), []]);
  });

  it('closes a slow client, which resumes at its own pace and misses nothing', async () => {
    const { cluster, members, listen, speak } = await scene(1, { limits: { pendingBytes: 1_000_000 } });
    const slow = await listen(members[0]);
    slow.host.pause(3000);
    const { say } = speak(members[0]);
    for (const n of upTo(50)) await say(upTo(10, n * 10), { pad });
    expect(cluster.total('slowClosed')).toBe(1);
    await cluster.run(10_000);
    expect([slow.got, slow.gaps, cluster.total('slowClosed')]).toEqual([upTo(500), [], 1]);
  });
});
