import { describe, expect, it } from 'vitest';
import { chain, scene } from '../../sim/scene.js';

/** A view of `n` from 0 to 10, with a margin of 5, on the first of three brokers. The last one takes the writes. */
async function watching(settings = {}) {
  const { cluster, members, connect, speak } = await scene(chain(3), settings);
  const { say } = speak(members[2]);
  const put = (k, n) => say([n], { k }, { key: 'k' });
  await put('still', 1);
  const [log, gaps] = [[], []];
  const { client, host } = connect(members[0]);
  const options = {
    margin: 5,
    onChange: (change, { n }, key) => log.push(`${change} ${key} ${n}`),
    onGap: ({ reason }) => gaps.push(reason),
  };
  const track = () => client.track<{ n: number }>('s', { n: [0, 10] }, options);
  const view = await cluster.outcome(track());
  /** Cuts the client off, and lets it come back when `meanwhile` is done. */
  const away = async (meanwhile) => {
    await cluster.run(100);
    log.length = 0;
    cluster.network.partition([host]);
    await cluster.until(() => client.state === 'reconnecting');
    await meanwhile();
    cluster.network.heal();
    await cluster.until(() => client.state === 'connected');
    await cluster.run(5000);
  };
  return { cluster, members, put, log, gaps, view, track, away };
}

describe('a live view whose client reconnects', () => {
  it('sees a key enter and leave meanwhile', async () => {
    const { put, log, gaps, view, away } = await watching();
    for (const key of ['first', 'second']) {
      await away(async () => {
        for (const n of [50, 3, 4, 60]) await put(key, n);
      });
      expect(log).toEqual([`enter ${key} 3`, `move ${key} 4`, `exit ${key} 60`]);
    }
    expect([[...view.keys()], gaps]).toEqual([['still'], []]);
  });

  it('keeps the keys that are within the margin, and takes in no others', async () => {
    const { put, log, gaps, view, away } = await watching();
    for (const n of [9, 12]) await put('before', n);
    await put('during', 9);
    await away(() => Promise.all([put('during', 13), put('outside', 12)]));
    expect([log, gaps]).toEqual([['move during 13'], []]);
    expect([...view.keys()]).toEqual(['still', 'before', 'during']);
  });

  it('gets a gap and the differences when it was away for longer than the log lasts', async () => {
    const { cluster, put, log, gaps, away } = await watching({ timers: { replayWindow: 5000 } });
    await away(async () => {
      for (const n of [3, 60]) await put('brief', n);
      await put('new', 2);
      await cluster.run(15_000, 250);
    });
    expect([log, gaps.length > 0]).toEqual([['enter new 2'], true]);
  });

  it('replays under its old filter, and then takes a new one and a new neighbour', async () => {
    const { put, log, gaps, view, track, away } = await watching();
    let pending: Promise<unknown[]>;
    await away(async () => {
      for (const n of [3, 60]) await put('brief', n);
      pending = Promise.all([track(), view.update({ n: [55, 65] })]);
    });
    const [made] = (await pending) as [typeof view];
    expect([[...view.keys()], [...made.keys()], gaps]).toEqual([['brief'], ['still'], []]);
    expect(log.filter((line) => line.includes('brief'))).toEqual([
      'enter brief 3',
      'exit brief 60',
      'enter brief 60',
    ]);
  });
});
