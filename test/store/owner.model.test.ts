/** Write queues, owners and replicas, against a Map. */

import { expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { eventsOf, forSeeds, memoryJournal, range } from '../log/world.js';
import { heldBy, KEYS, mesh, query, writer } from './owners.js';
import { valuesIn } from './stored-values.js';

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
    while (answers.length < 40) await world.run(500, 500);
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

it('sends a round without waiting for the one before, and keeps the order when a part is lost or refused', () =>
  forSeeds(12, async (world) => {
    const { brokers, batches } = await mesh(world, 3, { limits: { valueBytes: 50_000 } });
    const { write, answers } = writer(brokers[0], 'p');
    write(KEYS, 0);
    await world.run(500);
    world.maxDelay = 40;
    let ahead = 0;
    world.loses = ({ t, follows }) => {
      if (t === 'write' && follows?.[1] > 0) ahead++;
      return /^(write|copy)/.test(t) && world.chance(0.02);
    };
    const fits = range(40).map(() => world.chance(0.93));
    for (const [v, small] of fits.entries()) {
      write(small ? KEYS : [world.pick(KEYS)], small ? v + 1 : 'x'.repeat(50_000));
      await world.run(1 + world.int(4));
    }
    await world.run(14_000, 500);
    expect(answers).toEqual([true, ...fits].map((small) => (small ? 'ok' : 'store_full')));
    const seen = batches.flatMap(({ events }) => eventsOf(events));
    const owed = range(41).filter((v) => v === 0 || fits[v - 1]);
    for (const key of KEYS) expect(seen.filter(({ k }) => k === key).map(({ v }) => v)).toEqual(owed);
    if (fits[0]) expect(ahead).toBeGreaterThan(0);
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
          valuesIn(journal.files).some((value) => value.key === key),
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

it('keeps nothing for a key that a deletion by filter names, and that its owner no longer has', () =>
  forSeeds(1, async (world) => {
    const { brokers } = await mesh(world, 3);
    const { write, answers } = writer(brokers[0], 'p');
    write(KEYS, undefined, { only: parseFilter({}) });
    await world.run(2000);
    expect(answers).toEqual(['ok']);
    expect(brokers.map(({ values }) => values.store.buckets.size)).toEqual([0, 0, 0]);
  }));
