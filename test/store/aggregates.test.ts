import { describe, expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { parseAggregate } from '../../src/query/query.js';
import { CellChanges } from '../../src/views/cell-changes.js';
import { AGGREGATE_PERIOD, LiveAggregates } from '../../src/views/live-aggregate.js';
import { type AggregateOptions, cellsOf } from '../query/cells.js';
import { seeded } from '../query/fixture.js';
import { confinedTo, plain } from '../sim/plain-client.js';
import { scene, upTo } from '../sim/scene.js';

const GRID = { by: { x: 10, y: 10 }, mean: ['speed'], max: ['speed'] };

async function fleet(brokers: number, size: number, settings = {}) {
  const { cluster, members } = await scene(brokers, settings);
  const dice = seeded(1);
  const values = new Map<string, object>();
  const client = plain(members[0]);
  const request = async (message: object, { send, got } = client) => {
    const id = got.length;
    send({ ...message, id });
    await cluster.until(() => got.some((each) => each.id === id));
    return got.find((each) => each.id === id);
  };
  const move = (numbers: number[]) => {
    const events = numbers.map((n) => ({
      k: `v${n}`,
      x: 100 * dice.next() ** 3,
      y: dice.below(100),
      speed: dice.pick([dice.below(90), null]),
    }));
    for (const event of events) values.set(event.k, event);
    return request({ op: 'pub', key: 'k', events });
  };
  await move(upTo(size));

  const { context, services } = members[0].broker;
  const asked: string[] = [];
  const live = new LiveAggregates(context, {
    ask(stream, query, ...rest) {
      asked.push(query.kind);
      services.values.queries.ask(stream, query, ...rest);
    },
  });
  /** Builds its cells from changes alone, and checks that they alternate. */
  const watch = (options: AggregateOptions, filter?: unknown, maxResults = 1000) => {
    const changes = new CellChanges();
    const view = { cells: new Map<string, string>(), partials: [], errors: [] };
    const stop = live.watch('s', parseAggregate(options, maxResults), parseFilter(filter), {
      rows(rows, partial) {
        view.partials.push(partial);
        for (const [change, key, text] of changes.to(rows)) {
          expect(view.cells.has(key)).toBe(change !== 'enter');
          expect(view.cells.get(key) === text).toBe(change === 'exit');
          if (change === 'exit') view.cells.delete(key);
          else view.cells.set(key, text);
        }
      },
      failed: ({ code }) => view.errors.push(code),
    });
    const check = () =>
      expect([...view.cells.values()].sort()).toEqual(
        cellsOf(values.values(), options, filter)
          .map((row) => JSON.stringify(row))
          .sort(),
      );
    return { ...view, stop, check };
  };
  return { cluster, members, values, request, move, watch, asked, memory: context.memory };
}

it.each([1, 4])('answers aggregates as brute force does on %i brokers', async (brokers) => {
  const { members, values, request } = await fleet(brokers, 2500, { timers: { turn: 0 } });
  for (const [aggregate, filter] of [
    [GRID, { y: [5, 60] }],
    [{ by: { x: 0.1 }, min: ['y'], top: 4 }],
    [{ by: { k: 0 }, top: 3 }],
    [{ by: { k: 0 } }],
  ] as [AggregateOptions, unknown?][]) {
    const { events, partial } = await request({ op: 'query', aggregate, filter });
    expect({ events, partial }).toEqual({
      events: cellsOf(values.values(), aggregate, filter),
      partial: false,
    });
  }
  const confined = plain(members[0], confinedTo({ y: [0, 9] }));
  expect((await request({ op: 'query', aggregate: GRID }, confined)).events).toEqual(
    cellsOf(values.values(), GRID, { y: [0, 9] }),
  );
  expect(members.map(({ broker }) => broker.context.memory.used.queries)).toEqual(members.map(() => 0));
});

it('warns of an attribute that no value has, unless the stream is empty or the token confined', async () => {
  const { members, request } = await fleet(3, 30);
  await request({ op: 'pub', key: 'k', events: [{ k: 'odd', rare: 1 }] });
  const warned = async (query: object, client?) =>
    (await request({ op: 'query', ...query }, client)).warnings?.map(
      ({ code, message }) => `${code}: ${message}`,
    );
  const warning = ['unknown_attribute: No value of this stream has the attribute "sped".'];
  for (const query of [
    { filter: { sped: [0, 9], rare: 1 } },
    { filter: { sped: 'a' }, count: true },
    { nearest: { to: { sped: 0 }, k: 1 } },
    { aggregate: { by: { sped: 1 } } },
  ])
    expect(await warned(query)).toEqual(warning);
  expect(await warned({ filter: { rare: 2, sped: { exists: false } } })).toBeUndefined();
  expect(await warned({ filter: { sped: 1 }, stream: 'empty' })).toBeUndefined();
  expect(await warned({ filter: { sped: 1 } }, plain(members[1], confinedTo({ y: [0, 9] })))).toBeUndefined();
});

describe('a live aggregate', () => {
  it.each([1, 3])('follows moves and deletions on %i brokers', async (brokers) => {
    const { cluster, values, request, move, watch, memory } = await fleet(brokers, 150);
    const before = memory.used.views;
    const views = [watch(GRID), watch(GRID, { x: [0, 30] }), watch({ ...GRID, top: 3 })];
    await cluster.run(100);
    for (const view of views) view.check();
    expect(memory.used.views).toBeGreaterThan(before);
    for (let round = 0; round < 4; round++) {
      await move(upTo(40, 30 * round));
      const keys = round < 3 ? upTo(20, 50 * round).map((n) => `v${n}`) : [...values.keys()];
      for (const key of keys) values.delete(key);
      await request({ op: 'del', keys });
      await cluster.run(3 * AGGREGATE_PERIOD, 100);
      for (const view of views) view.check();
    }
    for (const view of views) view.stop();
    expect([memory.used.views, memory.used.queries]).toEqual([before, 0]);
  });

  it('is shared, comes at most once a period, and asks for no cells while nothing changes', async () => {
    const { cluster, move, watch, asked } = await fleet(2, 50);
    const views = upTo(20).map(() => watch(GRID));
    await cluster.run(100);
    expect(asked.splice(0)).toEqual(['aggregate']);
    await cluster.run(2 * AGGREGATE_PERIOD, 100);
    asked.length = 0;
    views.push(watch(GRID));
    await cluster.run(4 * AGGREGATE_PERIOD, 100);
    expect(new Set(asked)).toEqual(new Set(['revision']));
    expect(views.map(({ partials }) => partials)).toEqual(views.map(() => [false]));
    for (const end = cluster.clock.now() + 4 * AGGREGATE_PERIOD; cluster.clock.now() < end; )
      await move([1, 2]);
    expect([4, 5]).toContain(views[0].partials.length);
    for (const view of views) view.stop();
    await cluster.run(AGGREGATE_PERIOD);
    asked.length = 0;
    await cluster.run(4 * AGGREGATE_PERIOD, 100);
    expect(asked).toEqual([]);
  });

  it('is partial in a split, and whole again after it', async () => {
    const { cluster, members, watch } = await fleet(3, 100);
    const view = watch(GRID);
    await cluster.run(1000, 250);
    cluster.network.partition([members[2].host]);
    await cluster.until(() => view.partials.at(-1), 30_000, 250);
    cluster.network.heal();
    await cluster.until(() => !view.partials.at(-1), 30_000, 250);
    view.check();
  });

  it('ends by name when it outgrows the limit of cells or the memory', async () => {
    const { cluster, move, watch, memory } = await fleet(1, 20);
    const before = memory.used.views;
    const views = [watch({ by: { k: 0 } }, {}, 25), watch({ by: { k: 0 } })];
    await cluster.run(100);
    await move(upTo(30));
    memory.add('filters', memory.limit);
    await cluster.run(2 * AGGREGATE_PERIOD, 100);
    expect(views.map(({ errors }) => errors)).toEqual([['too_many'], ['memory_full']]);
    for (const view of views) view.stop();
    expect(memory.used.views).toBe(before);
  });
});
