/** Set-up for tests of views in a simulated mesh: values on a grid, and plain clients that watch them. */

import { expect, vi } from 'vitest';
import { plain, WIDE_CHAIN } from '../sim/plain-client.js';
import { scene, upTo } from '../sim/scene.js';

export const square = (x: number, y: number, side = 10) => ({ x: [x, x + side], y: [y, y + side] });

/** Keys five apart, from 0 to 95 each way. Viewers use the first broker, and the writer the last. */
export async function gridScene(settings = {}, brokers = WIDE_CHAIN, network = undefined) {
  const { cluster, members } = await scene(brokers, settings, network);
  const writer = plain(members.at(-1));
  const values = new Map();
  let writes = 0;
  const answered = (client, count) => cluster.until(() => client.of('ok').length >= count, 30_000, 1);
  /** Resolves at the acknowledgement, if it is awaited. */
  const put = (...events) => {
    for (const event of events) values.set(event.k, { ...event, n: writes });
    writer.put(
      writes++,
      events.map(({ k }) => values.get(k)),
    );
    return () => answered(writer, writes);
  };
  const remove = (k) => {
    values.delete(k);
    writer.send({ op: 'del', id: writes++, keys: [k] });
  };
  await put(
    ...upTo(400).map((i) => ({ k: `k${i}`, x: 5 * (i % 20), y: 5 * Math.floor(i / 20), t: i % 2 })),
  )();
  await cluster.run(1500);
  const { services, context } = members[0].broker;
  const asked = vi.spyOn(services.values.queries, 'ask');

  const viewer = (fields = {}, grant = undefined) => {
    const client = plain(members[0], grant);
    let requests = 0;
    const look = (filter) => {
      requests++;
      client.send({ op: 'sub', id: 1, track: true, filter, ...fields });
    };
    /** Checks on the way that changes alternate, and that no value goes back. */
    const shown = () => {
      const [held, latest] = [new Map(), new Map()];
      for (const { events, changes, keys } of client.of('events'))
        events.forEach((event, i) => {
          const key = keys[i];
          expect(held.has(key), `${key} was in view before its ${changes[i]}`).toBe(changes[i] !== 'enter');
          expect(event.n).toBeGreaterThanOrEqual(latest.get(key) ?? 0);
          latest.set(key, event.n);
          if (changes[i] === 'exit') held.delete(key);
          else held.set(key, event);
        });
      return held;
    };
    /** Says where the answer came from. */
    const pan = async (filter) => {
      const before = context.counters.cachedPans;
      look(filter);
      await cluster.until(() => client.of('ok').filter(({ id }) => id === 1).length >= requests, 30_000, 1);
      return context.counters.cachedPans > before ? 'cache' : 'mesh';
    };
    return { ...client, look, pan, shown };
  };
  const inside = ({ x, y }) =>
    new Map([...values].filter(([, v]) => v.x >= x[0] && v.x <= x[1] && v.y >= y[0] && v.y <= y[1]));
  const cacheBytes = () => services.fanouts.tracked.cacheBytes;
  return { cluster, members, values, put, remove, asked, viewer, inside, cacheBytes };
}
