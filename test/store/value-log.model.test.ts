/** Values in the journal, against a plain map: through checkpoints, changes of owners, and crashes of all at any moment. */

import { expect, it } from 'vitest';
import { parseFileName } from '../../src/store/value-file.js';
import { forSeeds, memoryJournal, range } from '../log/world.js';
import { heldBy, KEYS, mesh, query, writer } from './owners.js';
import { valuesIn } from './stored-values.js';

/** Deleted keys are forgotten at once, so that only the logs stand between them and their old values. */
const hasty = (journal, limits = { checkpointBytes: 1 }) => ({
  journal,
  limits,
  timers: { tombstone: 600, checkpoint: 1000 },
});
const logsIn = ({ files }) => new Set([...files.keys()].map((name) => parseFileName(name).log));
const bytesIn = ({ files }) => [...files.values()].reduce((sum, { length }) => sum + length, 0);

async function acknowledged(world, { write, answers }, keys, v, options = {}) {
  const count = answers.length;
  write(keys, v, options);
  while (answers.length === count) await world.run(10, 5);
  expect(answers.at(-1)).toBe('ok');
}

it.each([
  ['after every few writes', 1],
  ['only to take over old logs', 1e9],
])(
  'restarts with what a plain map holds, and shows no old value meanwhile, with checkpoints %s',
  (_, checkpointBytes) =>
    forSeeds(8, async (world) => {
      const journal = memoryJournal(world, () => world.int(15));
      const model = new Map();
      let v = 0;
      for (const life of range(4)) {
        const { brokers, join, batches } = await mesh(
          world,
          1 + world.int(2),
          hasty(journal, { checkpointBytes }),
        );
        expect(await query(world, brokers[0])).toEqual({ partial: false, values: model });
        // A value that had come back would have been swept with an event.
        expect(batches).toEqual([]);
        const publisher = writer(brokers[0], `p${life}`);
        for (const _ of range(25)) {
          const keys = world.shuffled(KEYS).slice(0, 1 + world.int(4));
          const kind = world.pick(['set', 'set', 'delete', 'expire']);
          await acknowledged(world, publisher, keys, kind === 'delete' ? undefined : ++v, {
            ttl: kind === 'expire' ? 1 : 0,
          });
          for (const key of keys) kind === 'set' ? model.set(key, v) : model.delete(key);
          if (brokers.length < 3 && world.chance(0.08)) join();
          else if (brokers.length > 1 && world.chance(0.08)) world.crash(brokers.pop());
          if (world.chance(0.2)) await world.run(world.int(1500), 10);
        }
        while (KEYS.some((key) => heldBy(brokers[0], key) !== model.get(key))) await world.run(50, 10);
        await world.run(world.int(1000) + 100, 10);
        await acknowledged(world, publisher, KEYS.slice(0, 6), ++v);
        for (const key of KEYS.slice(0, 6)) model.set(key, v);
        await world.run(world.int(40), 5);
        for (const broker of brokers) world.crash(broker);
      }

      const { brokers } = await mesh(world, 3, hasty(journal));
      await world.run(5000, 10);
      expect(await query(world, brokers[1])).toEqual({ partial: false, values: model });
      // Each value is there once, in its owner's log, and nothing else is.
      const left = valuesIn(journal.files).filter(({ text }) => text !== undefined);
      expect(left.map(({ key }) => key).sort()).toEqual([...model.keys()].sort());
      expect(logsIn(journal).size).toBeLessThanOrEqual(3);
    }),
);

it('stores a batch as one file, whatever the number of its keys', () =>
  forSeeds(1, async (world) => {
    const journal = memoryJournal(world);
    const { brokers } = await mesh(world, 1, { journal });
    const publisher = writer(brokers[0], 'p');
    for (const v of range(3)) await acknowledged(world, publisher, range(1000).map(String), v);
    expect([...journal.files.keys()].map((name) => parseFileName(name).manifest)).toEqual([
      true,
      false,
      false,
      false,
    ]);
  }));

it("takes in a dead owner's late write, which neither beats a newer value nor outlasts a deletion", () =>
  forSeeds(4, async (world) => {
    const journal = memoryJournal(world);
    const options = {
      journal,
      timers: { tombstone: 3000, checkpoint: 1000 },
      limits: { checkpointBytes: 1e9 },
    };
    const [dead] = (await mesh(world, 1, options)).brokers;
    const first = writer(dead, 'p');
    await acknowledged(world, first, KEYS, 'first');
    const { putFile } = journal;
    const late = [];
    journal.putFile = (...file) => new Promise(() => late.push(file));
    first.write(KEYS, 'late');
    await world.run(100, 10);
    world.crash(dead);
    journal.putFile = putFile;

    const [heir] = (await mesh(world, 1, options)).brokers;
    const second = writer(heir, 'q');
    await acknowledged(world, second, ['k0'], 'newer');
    await acknowledged(world, second, ['k1'], undefined);
    await world.run(world.int(1500), 10);
    expect(late).toHaveLength(1);
    putFile(...late[0]);
    await world.run(8000, 10);
    expect(heir.values.store.tables.get('s').items.has('k1')).toBe(false);
    for (const _ of range(3)) await acknowledged(world, second, ['k2'], 'newer');
    world.crash(heir);

    const [last] = (await mesh(world, 1, options)).brokers;
    expect(['k0', 'k1', 'k3'].map((key) => heldBy(last, key))).toEqual(['newer', undefined, 'late']);
  }));

it("remembers each publisher's last write through a restart, so that a repeat is not applied again", () =>
  forSeeds(1, async (world) => {
    const journal = memoryJournal(world);
    const [before] = (await mesh(world, 1, { journal })).brokers;
    for (const name of ['p', 'q']) await acknowledged(world, writer(before, name), ['k'], name);
    world.crash(before);
    const [after] = (await mesh(world, 1, { journal })).brokers;
    await acknowledged(world, writer(after, 'p'), ['k'], 'p');
    expect(heldBy(after, 'k')).toBe('q');
  }));

it('stays within a journal of limited size for as long as keys are overwritten', () =>
  forSeeds(3, async (world) => {
    const journal = Object.assign(
      memoryJournal(world, () => world.int(10)),
      { fileCapacity: 300_000 },
    );
    const most = watched(journal);
    const { brokers } = await mesh(world, 2, { journal });
    const publisher = writer(brokers[0], 'p');
    for (const v of range(150)) {
      const keys = range(30, (v % 10) * 30).map(String);
      await acknowledged(world, publisher, keys, `${v}`.padEnd(100));
    }
    expect(most.bytes).toBeGreaterThan(100_000);
    expect(most.bytes).toBeLessThan(journal.fileCapacity);
  }));

/** Notes the most that the files ever take. */
function watched(journal) {
  const { putFile } = journal;
  const most = { bytes: 0 };
  journal.putFile = async (...file) => {
    await putFile(...file);
    most.bytes = Math.max(most.bytes, bytesIn(journal));
  };
  return most;
}

it.each([
  ['large values', 1000, 1, 900_000],
  ['small values that several publishers write', 100, 4, 260_000],
])('stays within a journal of three times the size of %s', (_, size, count, fileCapacity) =>
  forSeeds(1, async (world) => {
    const journal = Object.assign(memoryJournal(world), { fileCapacity });
    const most = watched(journal);
    const [broker] = (await mesh(world, 1, { journal })).brokers;
    const publishers = range(count).map((i) => writer(broker, `p${i}`));
    for (const v of range(300)) {
      const keys = range(10, (v % 30) * 10).map(String);
      await acknowledged(world, publishers[v % count], keys, `${v}`.padEnd(size));
    }
    expect(most.bytes).toBeLessThan(fileCapacity);
  }),
);

it.each(['restarts', 'changes of owners'])('stays within its size through %s in quick succession', (kind) =>
  forSeeds(1, async (world) => {
    const journal = Object.assign(memoryJournal(world), { fileCapacity: 400_000 });
    const most = watched(journal);
    let { brokers, join } = await mesh(world, 1, { journal });
    for (const life of range(16)) {
      const publisher = writer(brokers[0], `p${life}`);
      for (const v of range(3)) await acknowledged(world, publisher, KEYS, `${v}`.padEnd(1000));
      if (brokers.length > 1 || kind === 'restarts') world.crash(brokers.pop());
      else join();
      if (brokers.length === 0) ({ brokers, join } = await mesh(world, 1, { journal }));
      await world.run(600, 10);
    }
    expect(most.bytes).toBeLessThan(journal.fileCapacity);
  }),
);

it('deletes at the start what a crash left between a checkpoint and its deletions', () =>
  forSeeds(1, async (world) => {
    const journal = memoryJournal(world);
    const { deleteFiles } = journal;
    const doomed = [];
    journal.deleteFiles = (files) => new Promise(() => doomed.push(...files));
    const [before] = (await mesh(world, 1, { journal, limits: { checkpointBytes: 1 } })).brokers;
    const publisher = writer(before, 'p');
    while (doomed.length === 0) await acknowledged(world, publisher, KEYS, 'v');
    world.crash(before);
    journal.deleteFiles = deleteFiles;
    const [after] = (await mesh(world, 1, { journal })).brokers;
    expect(doomed.filter(({ name }) => journal.files.has(name))).toEqual([]);
    expect(heldBy(after, 'k0')).toBe('v');
  }));

it("keeps a publisher's later write, although its earlier one was held up and has the higher version", () =>
  forSeeds(1, async (world) => {
    const journal = memoryJournal(world);
    // Each owner writes without knowing of the other's files.
    const blind = { ...journal, listFiles: async () => ({ files: [] }) };
    for (const [v, number] of [
      ['later', 2],
      ['held up', 1],
    ]) {
      const [owner] = (await mesh(world, 1, { journal: blind })).brokers;
      await acknowledged(world, writer(owner, 'p'), ['k'], v, { numbers: [number] });
      world.crash(owner);
    }
    expect(heldBy((await mesh(world, 1, { journal })).brokers[0], 'k')).toBe('later');
  }));
