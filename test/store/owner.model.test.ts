/** Write queues, owners, replicas and hand-over, against a Map. */

import { expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { decodeBatch } from '../../src/log/record-batch.js';
import { parseQuery } from '../../src/query/query.js';
import { fromJournal } from '../../src/store/packed-value.js';
import { WriteQueue } from '../../src/store/write-queue.js';
import { blockOf, eventsOf, forSeeds, memoryJournal, range, type World } from '../log/world.js';

const TRIANGLE = [
  [-90, -30],
  [90, -30],
  [0, 60],
];

/** Up to three brokers, all neighbours, so each holds every value. */
async function mesh(world: World, size: number, options = {}) {
  const brokers = [];
  /** The batches that owners have published, in order. */
  const batches = [];
  const join = () => {
    const broker = world.broker({
      ...options,
      at: TRIANGLE[brokers.length],
      timers: { query: 200, ...options.timers },
    });
    broker.fanouts.offer = ({ id, origin }, { batch }) =>
      batch && origin.id === broker.id && batches.push({ ...batch, source: id });
    for (const other of brokers) world.link(broker, other);
    brokers.push(broker);
    return broker;
  };
  for (const _ of range(size)) join();
  await world.run(600);
  return { brokers, batches, join };
}

function writer({ context, values }, publisher: string) {
  const queue = new WriteQueue(context, values.router);
  const answers = [];
  let next = 1;
  /** Sets the keys to `v`, or deletes them without one. */
  const write = (keys: string[], v?: unknown, { done = () => {}, ...rest } = {}) => {
    const numbers = keys.map(() => next++);
    const content = v === undefined ? {} : { attribute: 'k', events: blockOf(keys.map((k) => ({ k, v }))) };
    const request = {
      stream: 's',
      publisher,
      keys,
      numbers,
      appliedFrom: 0,
      stamp: context.mesh.versions.next(),
      ttl: 0,
      ...content,
      ...rest,
    };
    queue.push(request, (error) => {
      answers.push(error?.code ?? 'ok');
      done();
    });
  };
  return { write, answers };
}

function heldBy({ values }, key: string) {
  const text = values.store.tables.get('s')?.items.get(key)?.text;
  return text && JSON.parse(text).v;
}

async function query(world: World, { values, context }) {
  const answers = [];
  const deadline = context.clock.now() + 1000;
  values.queries.ask('s', parseQuery({}, 1000), parseFilter({}), deadline, (answer) => answers.push(answer));
  while (answers.length === 0) await world.run(10);
  const [{ result, partial }] = answers;
  return { partial, values: new Map(result.rows.map(({ key, text }) => [key, JSON.parse(text).v])) };
}

const KEYS = range(12).map((i) => `k${i}`);

it("applies a publisher's writes once and in order, and publishes each change, though messages are lost", () =>
  forSeeds(8, async (world) => {
    const { brokers, batches } = await mesh(world, 3);
    world.maxDelay = 10;
    world.loses = ({ t }) => /^(write|copy)/.test(t) && world.chance(0.08);
    const { write, answers } = writer(brokers[0], 'p');
    const model = new Map();
    const history = [];
    for (const step of range(40)) {
      const keys = world.shuffled(KEYS).slice(0, 1 + world.int(3));
      const v = world.chance(0.2) ? undefined : step;
      write(keys, v);
      for (const key of keys) {
        if (v !== undefined || model.has(key)) history.push({ key, v, was: model.get(key) });
        if (v === undefined) model.delete(key);
        else model.set(key, v);
      }
      await world.run(world.int(60));
    }
    await world.run(10_000, 500);
    expect(answers).toEqual(range(40).map(() => 'ok'));
    expect(await query(world, world.pick(brokers))).toEqual({ partial: false, values: model });
    const changes = batches.flatMap(({ events, keyed }) =>
      eventsOf(events).map(({ k: key, v }, row) =>
        keyed.attribute
          ? { key, v, was: keyed.previous && eventsOf(keyed.previous)[row].v }
          : { key, was: v },
      ),
    );
    const byKey = (list) => KEYS.map((key) => list.filter((change) => change.key === key));
    expect(byKey(changes)).toEqual(byKey(history));
  }));

it('answers `ok` only when both replicas and the journal have the value, and the journal its event', () =>
  forSeeds(6, async (world) => {
    const journal = memoryJournal(world, () => world.int(40));
    const { brokers } = await mesh(world, 3, { journal });
    world.maxDelay = 10;
    world.loses = ({ t }) => t === 'copy' && world.chance(0.2);
    const { write, answers } = writer(world.pick(brokers), 'p');
    for (const v of range(15)) {
      const key = `key${v}`;
      let atAnswer = null;
      const done = () => {
        atAnswer = [
          brokers.map((broker) => heldBy(broker, key)),
          journal.values.has(key),
          journal.entries.length,
        ];
      };
      write([key], v, { done });
      while (atAnswer === null) await world.run(1);
      expect([answers.at(-1), atAnswer]).toEqual(['ok', [[v, v, v], true, v + 1]]);
    }
  }));

it('answers `unavailable`, once, if a replica never confirms', () =>
  forSeeds(1, async (world) => {
    const { brokers } = await mesh(world, 2);
    world.loses = ({ t }) => t === 'copy';
    const { write, answers } = writer(brokers[0], 'p');
    write(['k'], 1);
    await world.run(20_000, 1000);
    expect(answers).toEqual(['unavailable']);
  }));

it("ignores a repeat after other publishers' writes, and raises the version though a clock is behind", () =>
  forSeeds(10, async (world) => {
    const { brokers, batches } = await mesh(world, 1);
    const writers = range(9).map((i) => ({ ...writer(brokers[0], `p${i}`), sent: 0 }));
    const model = [];
    for (const v of range(60)) {
      const each = world.pick(writers);
      const repeat = each.sent > 0 && world.chance(0.4);
      if (!repeat) model.push(v);
      each.write(['k'], v, {
        numbers: [repeat ? 1 + world.int(each.sent) : ++each.sent],
        stamp: world.int(1000),
      });
      world.clock.run(1);
      expect(heldBy(brokers[0], 'k')).toBe(model.at(-1));
    }
    expect(batches.map(({ events }) => eventsOf(events)[0].v)).toEqual(model);
    const versions = batches.map(({ keyed }) => keyed.versions[0]);
    expect(versions).toEqual([...new Set(versions)].sort((a, b) => a - b));
  }));

it('refuses only the writes of a round that lack room or the right, and leaves their keys alone', () =>
  forSeeds(1, async (world) => {
    const { brokers } = await mesh(world, 1, { journal: memoryJournal(world), limits: { valueBytes: 5000 } });
    const { write, answers } = writer(brokers[0], 'p');
    // The others make one round while this one waits for the journal.
    write(['a'], 1);
    write(['b'], 'x'.repeat(5000));
    write(['a'], 2, { confinement: parseFilter({ v: 2 }) });
    write(['c'], 3);
    await world.run(100, 5);
    expect(answers).toEqual(['ok', 'store_full', 'forbidden', 'ok']);
    expect(['a', 'b', 'c'].map((key) => heldBy(brokers[0], key))).toEqual([1, undefined, 3]);
  }));

it('expires a value after its `ttl`, unless it has been replaced', () =>
  forSeeds(5, async (world) => {
    const { brokers } = await mesh(world, 2);
    const { write } = writer(brokers[0], 'p');
    const ends = new Map();
    for (const v of range(30)) {
      const [key, ttl] = [world.pick(KEYS), world.pick([0, 1500, 3500])];
      write([key], v, { ttl });
      ends.set(key, ttl ? world.clock.now() + ttl : Number.POSITIVE_INFINITY);
      await world.run(1000, 1000);
      const expected = KEYS.filter((each) => ends.get(each) > world.clock.now());
      for (const broker of brokers)
        expect(KEYS.filter((each) => heldBy(broker, each) >= 0)).toEqual(expected);
    }
  }));

it("keeps every value through a join and a crash, and makes a new owner's events follow the old one's", () =>
  forSeeds(4, async (world) => {
    const { brokers, batches, join } = await mesh(world, 2);
    world.maxDelay = 30;
    const { write } = writer(brokers[0], 'p');
    const all = (v) => ({ partial: false, values: new Map(KEYS.map((key) => [key, v])) });
    write(KEYS, 1);
    await world.run(1000);
    const before = batches.splice(0);
    const joiner = join();
    const early = query(world, joiner);
    writer(joiner, 'q').write(KEYS, 1);
    expect(await early).toEqual(all(1));
    await world.run(1000);
    const inherited = batches.filter(({ source }) => !before.some((batch) => batch.source === source));
    expect(inherited.length).toBeGreaterThan(0);
    for (const { keyed, after } of inherited) {
      for (const key of keyed.keys) {
        const old = before.find((batch) => batch.keyed.keys.includes(key));
        expect(new Map(after).get(old.source)).toBeGreaterThanOrEqual(old.base + old.keyed.keys.indexOf(key));
      }
    }
    world.crash(brokers[1]);
    expect(await query(world, joiner)).toEqual(all(1));
  }));

it('heals a split to the later write or deletion of each key, and says `partial` until then', () =>
  forSeeds(5, async (world) => {
    const { brokers } = await mesh(world, 2);
    const writers = brokers.map((broker) => writer(broker, broker.id));
    writers[0].write(KEYS, -1);
    await world.run(500);
    world.unlink(...brokers);
    const model = new Map(KEYS.map((key) => [key, -1]));
    for (const step of range(30)) {
      const [key, v] = [world.pick(KEYS), world.chance(0.3) ? undefined : step];
      world.pick(writers).write([key], v);
      if (v === undefined) model.delete(key);
      else model.set(key, v);
      await world.run(100);
    }
    brokers[0].context.mesh.missing = [brokers[1].context.mesh.self];
    expect((await query(world, brokers[0])).partial).toBe(true);
    brokers[0].context.mesh.missing = [];
    const invalidated = new Set();
    for (const { id, fanouts } of brokers) fanouts.invalidateViews = () => invalidated.add(id);
    world.link(...brokers);
    await world.run(6000, 500);
    expect(invalidated.size).toBe(2);
    for (const broker of brokers)
      expect(KEYS.map((key) => heldBy(broker, key))).toEqual(KEYS.map((key) => model.get(key)));
    world.loses = ({ t }) => t.includes('query');
    expect((await query(world, brokers[0])).partial).toBe(true);
  }));

it('loads its values from the journal before it answers', () =>
  forSeeds(1, async (world) => {
    const journal = memoryJournal(world);
    const { brokers } = await mesh(world, 1, { journal });
    const { write } = writer(brokers[0], 'p');
    write(['a', 'b'], 1);
    write(['b']);
    await world.run(500);
    world.crash(brokers[0]);
    expect(await query(world, world.broker({ journal }))).toEqual({
      partial: false,
      values: new Map([['a', 1]]),
    });
  }));

it('drops no value that its new owner has not confirmed', () =>
  forSeeds(1, async (world) => {
    const { brokers, join } = await mesh(world, 1);
    writer(brokers[0], 'p').write(KEYS, 1);
    world.loses = ({ t }) => t === 'copy';
    const joiner = join();
    await world.run(30_000, 1000);
    world.loses = () => false;
    await world.run(1000);
    expect(await query(world, joiner)).toEqual({
      partial: false,
      values: new Map(KEYS.map((key) => [key, 1])),
    });
  }));

it('applies no write once it has begun to leave', () =>
  forSeeds(1, async (world) => {
    const { brokers } = await mesh(world, 1);
    const { write, answers } = writer(brokers[0], 'p');
    brokers[0].values.retire(() => {});
    write(['k'], 1);
    await world.run(1000);
    expect([answers, heldBy(brokers[0], 'k')]).toEqual([[], undefined]);
  }));

it('refuses a resent write that a later one has overtaken, and acknowledges a true repeat', () =>
  forSeeds(15, async (world) => {
    const { brokers, batches } = await mesh(world, 2, { limits: { valueBytes: 5000 } });
    const first = writer(brokers[0], 'p');
    const writes = range(14, 1).map((number) => ({
      number,
      key: world.pick(['a', 'b']),
      fits: world.chance(0.75),
    }));
    for (const { number, key, fits } of writes) {
      first.write([key], fits ? number : 'x'.repeat(5000), { appliedFrom: 1 });
      // Another publisher's write must not make the owner forget this one's.
      if (world.chance(0.3)) writer(brokers[1], 'q').write([key], 0, { numbers: [number] });
      await world.run(300);
    }
    expect(first.answers).toEqual(writes.map(({ fits }) => (fits ? 'ok' : 'store_full')));
    const published = batches.length;
    for (const { number, key } of writes) {
      const last = writes.findLast((each) => each.key === key && each.fits)?.number ?? 0;
      if (number > last) continue;
      const { write, answers } = writer(brokers[1], 'p');
      write([key], number, { numbers: [number], appliedFrom: number });
      await world.run(50);
      // The owner knows only where the last refusal was, so it cannot vouch for anything before that.
      const doubtful =
        number < last && writes.some((each) => !each.fits && each.number >= number && each.number < last);
      expect(answers).toEqual([doubtful ? 'bad_message' : 'ok']);
    }
    expect(batches).toHaveLength(published);
  }));

it('lets no expiry on one side of a split beat a write on the other, whatever the clocks', () =>
  forSeeds(5, async (world) => {
    const { brokers } = await mesh(world, 2);
    writer(brokers[0], 'p').write(KEYS, 1, { ttl: 2000 });
    await world.run(500);
    world.unlink(...brokers);
    for (const { context } of brokers) context.clock.ahead = world.int(1_200_000) - 600_000;
    const renewed = KEYS.filter(() => world.chance(0.6));
    // A stamp that is far behind leaves the write only the least rise in version.
    for (const key of renewed) writer(brokers[1], key).write([key], 2, world.pick([{}, { stamp: 0 }]));
    await world.run(3000, 500);
    expect(KEYS.filter((key) => heldBy(brokers[0], key))).toEqual([]);
    world.link(...brokers);
    await world.run(6000, 500);
    for (const broker of brokers) expect(KEYS.filter((key) => heldBy(broker, key))).toEqual(renewed);
  }));

it('lets no value reach a replica, a joiner or the journal before the journal has its event', () =>
  forSeeds(5, async (world) => {
    const journal = memoryJournal(world, () => world.int(150));
    const { brokers, join } = await mesh(world, 2, { journal });
    const [early, checked] = [[], new Set()];
    const check = (way: string, source: string, seq: number) => {
      checked.add(way);
      if (!journal.entries.some((entry) => entry.source === source && entry.to >= seq))
        early.push([way, source, seq]);
    };
    world.loses = ({ t, batches, copies, lease }) => {
      if (t !== 'copy') return false;
      for (const copy of copies) check(lease === undefined ? 'joiner' : 'replica', copy[7], copy[8]);
      for (const { source, bytes } of batches) check('batch', source, decodeBatch(bytes).base);
      return false;
    };
    const { storeValues } = journal;
    journal.storeValues = (values) => {
      for (const { bytes } of values) check('journal', ...fromJournal(bytes).slice(7, 9));
      return storeValues(values);
    };
    for (const step of range(30)) {
      writer(world.pick(brokers), `p${step}`).write(world.shuffled(KEYS).slice(0, 6), step);
      await world.run(20, 5);
      if (step === 20) join();
    }
    await world.run(2000);
    expect([early, [...checked]]).toEqual([[], expect.arrayContaining(['batch', 'joiner', 'journal'])]);
  }));

it('hands values past a broker that is leaving too, which takes none, to one that stays', () =>
  forSeeds(6, async (world) => {
    const [first, second, staying] = [-90, 0, 90].map((x) => world.broker({ at: [x, 0] }));
    await world.run(600);
    writer(first, 'p').write(KEYS, 1);
    await world.run(600);
    world.maxDelay = 10;
    const left = [];
    const retire = (broker) =>
      broker.values.retire(() => left.push(KEYS.filter((key) => heldBy(staying, key))));
    second.values.retire(() => {});
    world.link(first, second);
    world.link(second, staying);
    retire(first);
    await world.run(2000);
    expect([left, second.values.store.size]).toEqual([[KEYS], 0]);
  }));

it('takes no copy once it has begun to leave, so the write is not acknowledged', () =>
  forSeeds(1, async (world) => {
    const { brokers } = await mesh(world, 2);
    // The other has yet to hear of it.
    world.loses = ({ t }) => t === 'records';
    brokers[1].values.retire(() => {});
    const writers = KEYS.map((key) => writer(brokers[0], key));
    for (const [i, { write }] of writers.entries()) write([KEYS[i]], 1);
    await world.run(1000);
    expect(brokers[0].values.store.size).toBeGreaterThan(0);
    expect([writers.flatMap(({ answers }) => answers), brokers[1].values.store.size]).toEqual([[], 0]);
  }));

it('does not pull from a new neighbour without pause once it has begun to leave', () =>
  forSeeds(1, async (world) => {
    const [a, b] = [world.broker({ at: [-90, 0] }), world.broker({ at: [90, 0] })];
    await world.run(600);
    const keys = range(12).map((i) => `k${i}`);
    const events = blockOf(keys.map((k) => ({ k })));
    const write = {
      stream: 's',
      publisher: 'p',
      keys,
      numbers: range(12, 1),
      appliedFrom: 0,
      stamp: 1,
      ttl: 0,
    };
    new WriteQueue(a.context, a.values.router).push({ ...write, attribute: 'k', events }, () => {});
    await world.run(600);
    b.values.retire(() => {});
    let pulls = 0;
    world.maxDelay = 2;
    world.loses = ({ t }) => {
      if (t === 'pull') pulls++;
      return false;
    };
    world.link(a, b);
    await world.run(2000);
    expect(pulls).toBeLessThan(20);
  }));
