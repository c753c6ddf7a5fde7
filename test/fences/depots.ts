/** Set-up for tests of fences: a simulated mesh, a client that writes, and a plain one that hears every event. */

import { parseFilter } from '../../src/filter/parse.js';
import { plain } from '../sim/plain-client.js';
import { scene } from '../sim/scene.js';

export const A = { x: [0, 10], y: [0, 10] };
export const B = { x: [20, 30], y: [0, 10] };

export async function depots(brokers = 3, settings = {}) {
  const { cluster, members, connect } = await scene(brokers, settings);
  let nextId = 0;
  const asker = (client) => async (message) => {
    const id = `r${nextId++}`;
    client.send({ ...message, id });
    await cluster.until(() => client.got.some((each) => each.id === id), 30_000, 5);
    return client.got.find((each) => each.id === id);
  };
  const ask = asker(plain(members[0]));
  const listener = plain(members.at(-1));
  await asker(listener)({ op: 'sub', stream: 'visits' });
  const must = async (message) => {
    const answer = await ask(message);
    if (answer.op === 'error') throw new Error(`${answer.code}: ${answer.message}`);
    return answer;
  };
  let taken = 0;
  /** The events since the last call. */
  const events = async (ms = 300) => {
    await cluster.run(ms);
    const all = listener.events();
    const fresh = all.slice(taken);
    taken = all.length;
    return fresh;
  };
  return {
    cluster,
    members,
    connect,
    ask,
    must,
    listener,
    events,
    askAs: (grant) => asker(plain(members[0], grant)),
    fence: (name, filter, options = {}) => must({ op: 'fence', name, filter, to: 'visits', ...options }),
    put: (event, options = {}) => must({ op: 'pub', key: 'id', events: [{ id: 'k', ...event }], ...options }),
    changes: async (ms = 300) =>
      (await events(ms)).map(({ change, fence, reason }) =>
        [change, fence, reason].filter(Boolean).join(' '),
      ),
  };
}

export function tenant(name, streams = ['s', 'visits']) {
  const written = { tenant: name };
  const confinement = parseFilter(written);
  return {
    monitor: false,
    allows: (_action, stream) => streams.includes(stream),
    confinement: () => confinement,
    writtenConfinement: () => written,
  };
}
