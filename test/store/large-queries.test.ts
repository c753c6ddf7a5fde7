import { describe, expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { parseQuery } from '../../src/query/query.js';
import { Placement } from '../../src/store/placement.js';
import { SMALL_RESULT } from '../../src/store/query-responder.js';
import { plain } from '../sim/plain-client.js';
import { scene, upTo } from '../sim/scene.js';

const VALUES = SMALL_RESULT.rows + 800;
const KEYS = upTo(VALUES).map(String).sort();
/** A budget with one permit. */
const limits = { memoryBytes: 100 * 2 ** 20 };

async function stocked(brokers: number, timers = {}) {
  const { cluster, members, speak } = await scene(brokers, { limits, timers });
  await speak(members[0]).say(upTo(VALUES), {}, { key: 'n' });
  const { memory, stateChanged } = members[0].broker.context;
  const hold = (sign: number) => {
    memory.add('requests', sign * limits.memoryBytes);
    stateChanged.notify();
  };
  const ask = (options: object, filter?: unknown, wanted?: () => boolean) => {
    const answers = [];
    members[0].broker.services.values.queries.ask(
      's',
      parseQuery({ ...options }, 100_000),
      parseFilter(filter),
      0,
      (answer) => answers.push(answer),
      wanted,
    );
    return answers;
  };
  const held = () => members.map(({ broker }) => broker.context.memory.used.queries);
  return { cluster, members, hold, ask, held };
}

const keysOf = ({ events }) => events.map(({ n }) => String(n));

describe('large queries', () => {
  it.each([1, 3])('are served in turn, in bounded memory, after small ones (%i brokers)', async (brokers) => {
    const { cluster, members, held } = await stocked(brokers, { turn: 0 });
    const peaks = members.map(() => 0);
    members.forEach(({ broker: { context } }, at) => {
      const add = context.memory.add.bind(context.memory);
      context.memory.add = (use, bytes) => {
        add(use, bytes);
        peaks[at] = Math.max(peaks[at], context.memory.used.queries);
      };
    });
    const served: string[] = [];
    const { queries } = members[0].broker.services.values;
    for (const id of [...upTo(12).map(String), 'small']) {
      const filter = parseFilter(id === 'small' ? { n: [5, 7] } : {});
      queries.ask('s', parseQuery({}, 100_000), filter, 0, ({ result, partial }) => {
        served.push(id);
        expect(partial).toBe(false);
        expect(result.rows.map(({ key }) => key)).toEqual(id === 'small' ? ['5', '6', '7'] : KEYS);
      });
    }
    await cluster.until(() => served.length === 13);
    expect(served.indexOf('small')).toBeLessThan(4);
    expect(served.filter((id) => id !== 'small')).toEqual(upTo(12).map(String));
    const { send, of } = plain(members[0]);
    send({ op: 'query', id: 1 });
    await cluster.until(() => of('result').length === 1);
    expect(keysOf(of('result')[0])).toEqual(KEYS);
    expect(Math.min(...peaks)).toBeGreaterThan(0);
    // The first attempts of all twelve hold about as much as twelve small results.
    expect(Math.max(...peaks)).toBeLessThan(13 * SMALL_RESULT.bytes);
    expect(held()).toEqual(members.map(() => 0));
  });

  it('wait while memory is tight, which small ones do not, and do not run for a caller that has gone', async () => {
    const { cluster, hold, ask, held } = await stocked(2);
    hold(1);
    const large = [{}, { nearest: { to: { n: 0 }, k: VALUES } }].map((options) => ask(options));
    const small = [
      { limit: 9 },
      { count: true },
      { nearest: { to: { n: 0 }, k: 3 } },
      { skyline: { n: 'min' } },
    ];
    const answers = small.map((options) => ask(options));
    let wanted = true;
    const gone = ask({}, undefined, () => wanted);
    await cluster.run(2000, 250);
    expect(answers.map(([{ result }]) => result.count)).toEqual([9, VALUES, 3, 1]);
    expect([...large.flat(), ...gone]).toEqual([]);
    expect(held()).toEqual([0, 0]);
    wanted = false;
    hold(-1);
    await cluster.until(() => gone.length > 0);
    await cluster.until(() => large.flat().length === 2);
    expect(large.map(([{ result, partial }]) => [result.count, partial])).toEqual([
      [VALUES, false],
      [VALUES, false],
    ]);
    expect(gone).toMatchObject([{ partial: true, result: { rows: [] } }]);
  });

  it('are refused by name when the queue stands still', async () => {
    const { cluster, members, hold, ask, held } = await stocked(1, { publish: 3000 });
    const { send, of } = plain(members[0]);
    send({ op: 'query', id: 0, count: true });
    hold(1);
    send({ op: 'query', id: 1 });
    const snapshot = ask({});
    await cluster.run(2500, 250);
    expect(of('error')).toEqual([]);
    await cluster.run(1000, 250);
    expect(of('error')).toMatchObject([
      { id: 1, code: 'memory_full', message: expect.stringContaining('memoryBytes') },
    ]);
    expect(snapshot).toMatchObject([{ partial: true, result: { rows: [] } }]);
    expect(held()).toEqual([0]);
  });

  it('give back what they held when an owner falls silent', async () => {
    const { cluster, members, ask, held } = await stocked(3);
    cluster.crash(members[2], true);
    const answers = [ask({}), ask({})];
    await cluster.run(500);
    expect(held()[0]).toBeGreaterThan(0);
    await cluster.until(() => answers.flat().length === 2, 30_000, 250);
    expect(answers[0][0].partial).toBe(true);
    expect(held()).toEqual([0, 0, 0]);
  });
});

it('fills a page whose keys are all on one owner', async () => {
  const { cluster, members } = await scene(3);
  const { broker } = members[1];
  const { send, put, of } = plain(members[0]);
  put(
    1,
    upTo(999).map((i) => ({ k: `k${i}` })),
  );
  await cluster.until(() => of('ok').length === 1);
  const placement = new Placement(broker.services.roster.members, broker.services.roster.self, 0);
  const own = [...broker.services.values.store.tables.get('s').items.values()]
    .filter(({ bucket }) => placement.owns(bucket))
    .map(({ key }) => key)
    .sort();
  send({ op: 'query', id: 2, limit: 250, filter: { k: { in: own } } });
  await cluster.until(() => of('result').length === 1);
  send({ op: 'query', id: 3, limit: 250, filter: { k: { in: own } }, after: of('result')[0].next });
  await cluster.until(() => of('result').length === 2);
  expect(of('result').map(({ events }) => events.map(({ k }) => k))).toEqual([
    own.slice(0, 250),
    own.slice(250),
  ]);
  expect(of('result')[1].next).toBeUndefined();
});
