/** What a journal in a folder does beyond the contract that all journals share. */

import {
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { entry, file, loadAll, MiB, plain, put, readAll } from '../nats/journal/rig.js';
import { until } from '../nats/rig.js';
import { setUp } from './rig.js';

describe('a journal in a folder', () => {
  it('keeps its id, its data and the limits that are not given again', async () => {
    const { open, folder } = setUp();
    const first = await open({ maxBytes: 2 * MiB });
    const entries = [0, 1, 2].map((i) => entry(i, 0.75 * MiB));
    await Promise.all([first.append('s', 'a', entries[0]), put(first, file('k', 'v'))]);
    const state = await first.inspect();
    expect(statSync(folder).mode & 0o777).toBe(0o700);
    await first.close();
    await expect(first.append('s', 'a', entries[1])).rejects.toMatchObject({ code: 'closed' });
    await expect(first.inspect()).rejects.toMatchObject({ code: 'journal_unavailable' });

    writeFileSync(join(folder, 'notes.txt'), 'A stray file does not keep a broker from its data.');
    const second = await open({ retentionMs: 3_600_000 });
    expect(await second.inspect()).toEqual(state);
    expect(await loadAll(second)).toEqual(plain([file('k', 'v')]));
    await Promise.all(entries.slice(1).map((each) => second.append('s', 'a', each)));
    expect(plain(await readAll(second, 's', 'a'))).toEqual(plain(entries.slice(1)));
  });

  it('is not writable while too much waits, or while a write takes too long', async () => {
    const journal = await setUp().open();
    const stalled = journal.append('s', 'a', entry(0));
    // The queue hands the write to the thread just before this.
    await new Promise(setImmediate);
    const later = vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 10_000);
    onTestFinished(() => later.mockRestore());
    expect(journal.unwritableReason).toBe('its disk does not answer');
    later.mockRestore();
    await stalled;
    expect(journal.writable).toBe(true);

    const waiting = journal.append('s', 'a', { ...entry(1), bytes: new Uint8Array(65 * MiB) });
    expect(journal.unwritableReason).toBe('too much is waiting to be stored');
    await Promise.all([expect(waiting).rejects.toMatchObject({ code: 'closed' }), journal.close()]);
  });

  it('is noticed by every broker when it is emptied or replaced', async () => {
    const { open, parent, folder, file } = setUp();
    const backup = join(parent, 'backup');
    const [a, b] = await Promise.all([open(), open()]);
    const losses = [
      () => renameSync(folder, join(parent, 'moved')),
      () => rmSync(file),
      () => {
        // Brokers may make a new folder between the two steps.
        const swap = () => {
          renameSync(folder, join(parent, `replaced-${readdirSync(parent).length}`));
          renameSync(backup, folder);
        };
        return until(swap);
      },
    ];
    for (const [i, lose] of losses.entries()) {
      const before = await a.inspect();
      rmSync(backup, { recursive: true, force: true });
      cpSync(folder, backup, { recursive: true });
      const time = Date.now();
      await Promise.all([a.append('s', `lost-${i}`, { ...entry(0), time }), put(b, file('k', 'v'))]);
      await lose();
      await b.append('s', `kept-${i}`, entry(0));
      const after = await a.inspect();
      expect(after.id).not.toBe(before.id);
      expect(after.keptSince).toBeGreaterThan(time);
      expect((await b.inspect()).id).toBe(after.id);
      expect([await a.head('s', `lost-${i}`), await a.head('s', `kept-${i}`)]).toEqual([undefined, 10]);
      expect(await loadAll(a)).toEqual([]);
    }
  });

  it('belongs to the first mesh that has a name, until the claim is removed', async () => {
    const { open, edit } = setUp();
    const [nameless, named] = [await open(), await open({ mesh: 'east' })];
    await until(() => expect(nameless.unwritableReason).toContain('belongs to the mesh "east"'));
    await expect(nameless.inspect()).rejects.toThrow("this broker's mesh has no name");
    await expect(open({ mesh: 'west' })).rejects.toThrow(/"east".*"west".*--journal-name/);
    await put(named, file('k', 'v'));
    await named.close();
    edit('UPDATE journal SET mesh = NULL');
    await until(() => expect(nameless.writable).toBe(true));
    expect(await loadAll(nameless)).toEqual(plain([file('k', 'v')]));
  });
});

describe('a broker refuses', () => {
  it('a file, and a folder that holds other things', async () => {
    const { open, parent, folder } = setUp();
    writeFileSync(folder, 'mine');
    await expect(open()).rejects.toThrow(`${folder} is a file`);
    await expect(open({ folder: parent })).rejects.toThrow(`${parent} holds other things, such as "data"`);
    expect([readdirSync(parent), readFileSync(folder, 'utf8')]).toEqual([['data'], 'mine']);
  });

  it.each([
    [
      'a later format',
      `PRAGMA application_id = ${0x72636a6c}; PRAGMA user_version = 2`,
      'is in format 2, but this broker reads 1',
    ],
    ["another program's database", '', 'is a database of another program'],
    ['a file that is no database', undefined, 'is damaged, or is not a journal'],
  ])('%s, and leaves it as it is', async (_, script, message) => {
    const { open, edit, folder, file } = setUp();
    mkdirSync(folder);
    if (script === undefined) writeFileSync(file, 'some text\n'.repeat(100));
    else edit(`CREATE TABLE other (x); ${script}`);
    const before = readFileSync(file);
    await expect(open()).rejects.toThrow(message);
    expect(readFileSync(file).equals(before)).toBe(true);
  });

  it('limits out of range, and a name that is a path, before it makes the folder', async () => {
    const { open, parent } = setUp();
    await expect(open({ name: '../x' })).rejects.toThrow("journal's name");
    await expect(open({ retentionMs: 99 })).rejects.toThrow('retention');
    await expect(open({ maxBytes: MiB })).rejects.toThrow('size limit');
    expect(readdirSync(parent)).toEqual([]);
  });
});
