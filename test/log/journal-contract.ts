/** What `Journal` promises, as tests that every implementation runs. */

import { randomBytes } from 'node:crypto';
import { expect, it } from 'vitest';
import type { Journal } from '../../src/log/journal.js';
import { entry, file, forget, loadAll, MiB, plain, put, readAll } from '../nats/journal/rig.js';
import { range, until } from '../nats/rig.js';

const ODD_NAMES = [
  'a.b',
  'a.*',
  '>',
  'a b\r\nPUB x 0',
  '',
  'a\0b',
  'a\0c',
  '\ud800',
  '\ud801',
  '__proto__',
  '語'.repeat(512),
];

/** @param brokers Gives two brokers' handles on one journal. The tests share it, each with streams of its own. */
export function journalContract(brokers: () => readonly [Journal, Journal]): void {
  const filesOf = async (journal: Journal, prefix: string) =>
    (await loadAll(journal)).filter(({ name }) => name.startsWith(prefix));

  it('reads from any number or time what a plain filter would, among other sources', async () => {
    const [a, b] = brokers();
    const entries = range(0, 60).map((i) => entry(i, (i * 977) % 5000));
    await Promise.all(
      entries.flatMap((each, i) => [
        a.append('read', 'a-1', each),
        b.append('read', 'b-1', entry(i)),
        a.append('beside', 'a-2', entry(i)),
      ]),
    );
    for (const i of range(0, 12)) {
      const [after, since] = [(i * 397) % 650, i % 2 === 0 ? 0 : 1000 + ((i * 31) % 65)];
      const expected = entries.filter((each) => each.to > after && each.time >= since);
      expect(plain(await readAll(b, 'read', 'a-1', after, since, 10_000 + i * 3000))).toEqual(
        plain(expected),
      );
    }
    expect(await b.read('read', 'a-1', 10, 0, 1)).toHaveLength(1);
    expect(await b.read('read', 'nobody', 0, 0, MiB)).toEqual([]);
  });

  it('stores a large entry and a large file whole', async () => {
    const [a, b] = brokers();
    const [large, big] = [entry(0, 3 * MiB), file('large', randomBytes(MiB + 100))];
    await Promise.all([a.append('large', 'a-3', large), put(a, big)]);
    expect(plain(await readAll(b, 'large', 'a-3'))).toEqual(plain([large]));
    expect(await filesOf(b, 'large')).toEqual(plain([big]));
    await forget(a, 'large');
  });

  it('keeps streams apart, whatever their names hold', async () => {
    const [a, b] = brokers();
    await Promise.all(ODD_NAMES.map((name, i) => a.append(name, `odd-${i}`, entry(i))));
    for (const [i, name] of ODD_NAMES.entries()) expect(await b.sources(name, 0, 0)).toEqual([`odd-${i}`]);
  });

  it('numbers the records of all brokers, and lists sources by time and by record', async () => {
    const [a, b] = brokers();
    const before = await a.inspect();
    await a.append('list', 'early', entry(0));
    const { last } = await b.inspect();
    await b.append('list', 'late', entry(50));
    expect(last).toBe(before.last + 1);
    expect(await a.inspect()).toMatchObject({ id: before.id, first: 1, last: last + 1 });
    expect(await a.sources('list', 1000, 0)).toEqual(['early', 'late']);
    expect(await a.sources('list', 1001, 0)).toEqual(['late']);
    expect(await a.sources('list', 0, last)).toEqual(['late']);
    expect(await a.sources('list', 0, last + 1)).toEqual([]);
    expect(await a.sources('unused', 0, 0)).toEqual([]);
  });

  it("gives each source's head, also that of an empty entry", async () => {
    const [a, b] = brokers();
    await Promise.all([0, 1].map((i) => a.append('heads', 'full', entry(i))));
    await a.append('heads', 'empty', { from: 0, to: 0, time: 1000, bytes: new Uint8Array() });
    const heads = await Promise.all(['full', 'empty', 'none'].map((source) => b.head('heads', source)));
    expect(heads).toEqual([20, 0, undefined]);
    expect((await b.sources('heads', 0, 0)).sort()).toEqual(['empty', 'full']);
    expect(await b.read('heads', 'empty', 0, 0, MiB)).toEqual([]);
  });

  it("lists and reads all brokers' files, and tells that one has been deleted since", async () => {
    const [a, b] = brokers();
    const files = range(100, 200).map((i) => file(`many-${i}_1m`, i % 10 === 0 ? '' : `${i}`));
    await Promise.all([put(a, ...files.slice(0, 50)), put(b, ...files.slice(50))]);
    await put(a, files[0]);
    expect(await filesOf(b, 'many')).toEqual(plain(files));
    const listed = (await b.listFiles()).files.filter(({ name }) => name.startsWith('many'));
    const gone = listed.filter(({ name }) => name < 'many-170');
    await Promise.all([a.deleteFiles(gone), b.deleteFiles(gone.slice(0, 5))]);
    expect(await b.readFile(gone[0])).toBeUndefined();
    expect(await filesOf(a, 'many')).toEqual(plain(files.slice(70)));
  });

  it('passes a note to the other brokers only, and makes no record of it', async () => {
    const [a, b] = brokers();
    const heard: string[][] = [[], []];
    for (const [i, journal] of [a, b].entries()) journal.onAnnounce((note) => heard[i].push(note));
    const { last } = await a.inspect();
    a.announce('from a');
    await until(() => expect(heard[1]).toEqual(['from a']));
    b.announce('from b');
    await until(() => expect(heard).toEqual([['from b'], ['from a']]));
    expect((await a.inspect()).last).toBe(last);
  });
}

/** @param open Opens a new journal with these limits, until the test ends. */
export function retentionContract(
  open: (limits: { name: string; retentionMs?: number; maxBytes?: number }) => Promise<Journal>,
): void {
  it('drops entries by age, says so, and keeps the values', async () => {
    const journal = await open({ name: 'aged', retentionMs: 100 });
    const { id, keptSince } = await journal.inspect();
    const time = Date.now() + 1;
    expect(keptSince).toBeLessThanOrEqual(time);
    await put(journal, file('k', 'v'));
    await journal.append('s', 'a', { ...entry(0), time });
    await until(async () => expect(await journal.inspect()).toMatchObject({ id, first: 2, last: 1 }));
    expect((await journal.inspect()).keptSince).toBeGreaterThan(time);
    expect(await journal.read('s', 'a', 0, 0, 1)).toEqual([]);
    expect([await journal.head('s', 'a'), await journal.sources('s', 0, 0)]).toEqual([undefined, []]);
    expect(await loadAll(journal)).toEqual(plain([file('k', 'v')]));
  });

  it('drops the oldest entries by size, and says so', async () => {
    const journal = await open({ name: 'sized', maxBytes: 2 * MiB });
    const times: number[] = [];
    for (const i of range(0, 5)) {
      times.push(Date.now());
      await journal.append('s', 'a', { ...entry(i, 0.75 * MiB), time: times[i] });
    }
    expect((await readAll(journal, 's', 'a')).map(({ to }) => to)).toEqual([40, 50]);
    const state = await journal.inspect();
    expect(state).toMatchObject({ first: 4, last: 5 });
    expect(state.keptSince).toBeGreaterThan(times[2]);
  });
}
