/** Values through joins, leaves, crashes and splits, against a Map. */

import { expect, it } from 'vitest';
import { decodeBatch } from '../../src/log/record-batch.js';
import { WriteQueue } from '../../src/store/write-queue.js';
import { blockOf, forSeeds, memoryJournal, range } from '../log/world.js';
import { heldBy, KEYS, mesh, query, writer } from './owners.js';
import { valuesIn } from './stored-values.js';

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
    const { putFile } = journal;
    journal.putFile = (name, bytes) => {
      for (const { source, seq } of valuesIn([[name, bytes]])) check('journal', source, seq);
      return putFile(name, bytes);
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

it("returns at once a replica's value that overrules its owner's", () =>
  forSeeds(1, async (world) => {
    const { brokers } = await mesh(world, 2);
    const held = {
      text: '{"v":9}',
      version: 1,
      expires: 0,
      publisher: 'p',
      number: 99,
      appliedFrom: 1,
      source: 'a',
      seq: 1,
    };
    for (const key of KEYS) brokers[1].values.store.merge('s', key, held);
    writer(brokers[0], 'p').write(KEYS, 1, { appliedFrom: 1 });
    await world.run(500);
    expect(KEYS.map((key) => heldBy(brokers[0], key))).toEqual(KEYS.map(() => 9));
  }));
