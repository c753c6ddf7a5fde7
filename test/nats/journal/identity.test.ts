import { cpSync, rmSync } from 'node:fs';
import { expect, it } from 'vitest';
import { describeWith } from '../../support/programs.js';
import { recordingLog, until } from '../rig.js';
import { entry, file, loadAll, plain, put, readAll, setUp } from './rig.js';

const stateOf = (journal) => until(() => journal.inspect());
const idOf = async (journal) => (await stateOf(journal)).id;

describeWith('nats-server')("a journal's identity", () => {
  it('is one for all brokers, through restarts and changes of settings', async () => {
    const { server, open } = await setUp();
    const journals = await Promise.all([open(), open(), open(), open()]);
    const { id, keptSince } = await stateOf(journals[0]);
    expect(await Promise.all(journals.map(idOf))).toEqual([id, id, id, id]);
    await journals[0].append('s', 'a', entry(0));
    // A restart, an update and a restart change the time of creation that the server reports.
    await server.restart('SIGKILL');
    await open({ retentionMs: 60_000 });
    await server.restart();
    for (const journal of [journals[0], await open()])
      expect(await stateOf(journal)).toEqual({ id, first: 1, last: 1, keptSince });
    expect(await idOf(await open({ name: 'other' }))).not.toBe(id);
  });

  it.each(['SIGTERM', 'SIGKILL'])(
    'and its numbers last through %s when every record has expired',
    async (signal) => {
      const { server, open } = await setUp({ retentionMs: 100 });
      const journal = await open();
      const id = await idOf(journal);
      for (const i of [0, 1]) await journal.append('s', 'a', entry(i));
      await until(async () => expect((await journal.inspect()).first).toBe(3));
      await server.restart(signal);
      expect(await stateOf(journal)).toMatchObject({ id, first: 3, last: 2 });
    },
  );

  it("is given to streams that have none, and keeps the operator's description", async () => {
    const { open, inspect } = await setUp();
    const { streams } = await inspect();
    await streams.add({
      name: 'rangecast-events',
      subjects: ['_RANGECAST.rangecast.events.>'],
      description: 'Ours.',
    });
    const [a, b] = await Promise.all([open(), open()]);
    expect(await a.inspect()).toMatchObject({ id: await idOf(b), first: 1, last: 0 });
    expect((await streams.info('rangecast-events')).config.description).toMatch(
      /^Ours\. rangecast journal of \S+$/,
    );
  });

  it.each([
    ['delete', 'rangecast-events', true],
    ['delete', 'rangecast-values', false],
    ['purge', 'rangecast-values', false],
  ])('changes on a %s of %s', async (action, stream, eventsLost) => {
    const { open, inspect } = await setUp();
    const [a, b] = [await open(), await open()];
    await a.append('s', 'a', entry(0));
    await put(a, file('k', 'v'));
    const [before, time] = [await idOf(a), Date.now()];
    await (await inspect()).streams[action](stream);
    const state = await a.inspect();
    expect(state.id).not.toBe(before);
    expect(state.keptSince >= time).toBe(eventsLost);
    for (const journal of [b, await open()]) expect(await journal.inspect()).toEqual(state);
    await put(a, file('k', 'again'));
    expect(await loadAll(b)).toEqual(plain([file('k', 'again')]));
  });

  it('shows the loss of the events to a broker that never saw them', async () => {
    const { open, inspect } = await setUp();
    await (await open()).close();
    const time = Date.now();
    await (await inspect()).streams.delete('rangecast-events');
    expect((await (await open()).inspect()).keptSince).toBeGreaterThanOrEqual(time);
  });

  it('vouches for no time before the journal was created', async () => {
    const { open } = await setUp();
    const time = Date.now();
    expect((await (await open()).inspect()).keptSince).toBeGreaterThanOrEqual(time);
  });

  it('changes when the store comes back empty, whoever creates the streams', async () => {
    const { server, open } = await setUp();
    const old = await open();
    const before = await idOf(old);
    await server.stop();
    rmSync(server.store, { recursive: true });
    const time = Date.now();
    await server.restart();
    const fresh = await open();
    const state = await stateOf(old);
    expect(state.id).not.toBe(before);
    expect(state.keptSince).toBeGreaterThanOrEqual(time);
    expect(await fresh.inspect()).toEqual(state);
  });

  it('changes when the store comes back from an older backup', async () => {
    const { server, open } = await setUp();
    const journal = await open();
    await journal.append('s', 'a', entry(0));
    await server.stop();
    cpSync(server.store, `${server.store}.backup`, { recursive: true });
    await server.restart();
    await journal.append('s', 'a', entry(1));
    const [before, time] = [await idOf(journal), Date.now()];
    await server.stop();
    rmSync(server.store, { recursive: true });
    cpSync(`${server.store}.backup`, server.store, { recursive: true });
    await server.restart();
    const state = await stateOf(journal);
    expect([state.id === before, state.last, state.keptSince > time]).toEqual([false, 1, true]);
  });
});

describeWith('nats-server')('what a journal has kept', () => {
  it('does not grow when the retention is raised', async () => {
    const { open } = await setUp();
    const journal = await open({ retentionMs: 100 });
    const time = Date.now();
    await journal.append('s', 'a', { ...entry(0), time });
    await until(async () => expect(await readAll(journal, 's', 'a')).toEqual([]));
    const raised = await open({ retentionMs: 3_600_000 });
    expect((await raised.inspect()).keptSince).toBeGreaterThan(time);
    await raised.append('s', 'a', entry(1));
    const { first, last, keptSince } = await raised.inspect();
    expect([first, last, keptSince > time, keptSince <= Date.now() + 1]).toEqual([2, 2, true, true]);
  });

  it('shows in heads, and in the sources after a record', async () => {
    const { open, inspect } = await setUp({}, { config: 'max_payload: 2048' });
    const journal = await open();
    const empty = { from: 7, to: 7, time: 1000, bytes: new Uint8Array() };
    await journal.append('s', 'a', empty);
    await journal.append('s', 'b', entry(3, 3000));
    const heads = () => Promise.all(['a', 'b', 'c'].map((source) => journal.head('s', source)));
    expect(await heads()).toEqual([7, 40, undefined]);
    const sources = await Promise.all([0, 1, 3].map((after) => journal.sources('s', 0, after)));
    expect(sources).toEqual([['a', 'b'], ['b'], []]);
    // Only the first of the entry's two records, as if its broker had crashed between them.
    const { nats, streams } = await inspect();
    const { subject, data } = await streams.getMessage('rangecast-events', { seq: 2 });
    await nats.request(subject.replace(/b$/, 'c'), data, { timeout: 30_000 });
    expect(await heads()).toEqual([7, 40, 30]);
  });
});

describeWith('nats-server')('the claim of a mesh on a journal', () => {
  it('keeps out every other mesh, which changes no setting', async () => {
    const { open, inspect } = await setUp();
    await open({ mesh: 'east', retentionMs: 60_000 });
    await expect(open({ mesh: 'west', retentionMs: 100 })).rejects.toThrow(/"east".*"west".*--journal-name/);
    await expect(open()).rejects.toThrow(/"east".*no name.*--journal-name/);
    expect((await (await inspect()).streams.info('rangecast-events')).config.max_age).toBe(60e9);
    expect((await open({ mesh: 'east' })).writable).toBe(true);
    expect((await open({ mesh: 'west', name: 'west' })).writable).toBe(true);
  });

  it('goes to one of the meshes that start together', async () => {
    const { open } = await setUp();
    const results = await Promise.allSettled(['a', 'b', 'c', 'd'].map((mesh) => open({ mesh })));
    expect(results.filter(({ status }) => status === 'fulfilled')).toHaveLength(1);
  });

  it('stops the reads and writes of a broker that finds it later', async () => {
    const { server, open } = await setUp();
    const unnamed = await open();
    await open({ mesh: 'east' });
    await expect(unnamed.inspect()).rejects.toThrow('"east"');
    await until(() => expect(unnamed.unwritableReason).toMatch(/"east".*no name/));
    await server.stop();
    const late = await open({ mesh: 'west' });
    await server.restart();
    await until(() => expect(late.unwritableReason).toMatch(/"east".*"west".*--journal-name/));
    await expect(loadAll(late)).rejects.toThrow('"east"');
  });

  it('can be removed to rename the mesh, which keeps all else', async () => {
    const { open, inspect } = await setUp();
    const before = await open({ mesh: 'east' });
    await put(before, file('k', 'v'));
    const state = await before.inspect();
    await before.close();
    await (await inspect()).streams.purge('rangecast-values', { filter: '_RANGECAST.rangecast.values.mesh' });
    const after = await open({ mesh: 'west' });
    expect([await after.inspect(), await loadAll(after)]).toEqual([state, plain([file('k', 'v')])]);
  });
});

describeWith('nats-server')('notes between brokers', () => {
  const notesOf = (journal) => {
    const notes = [];
    journal.onAnnounce((note) => notes.push(note));
    return notes;
  };

  it('reach the others on the same journal, also after a restart, and are not stored', async () => {
    const { server, open, inspect } = await setUp();
    const journals = [await open(), await open(), await open({ name: 'other' })];
    const [own, heard, foreign] = journals.map(notesOf);
    for (const note of ['one note', 'another']) {
      await until(() => {
        journals[0].announce(note);
        expect(heard).toContain(note);
      });
      await server.restart();
    }
    expect([own, foreign]).toEqual([[], []]);
    const { streams } = await inspect();
    expect(await streams.names('_RANGECAST.rangecast.notes').next()).toEqual([]);
  });

  it('are all that a user loses who may not subscribe to them', async () => {
    const config =
      'authorization { users [{ user: u, password: p, permissions { subscribe: "_INBOX.>" } }] }';
    const log = recordingLog();
    const journal = await (await setUp({ user: 'u', password: 'p', log }, { config })).open();
    await until(() => expect(log.lines.at(-1).subject).toBe('_RANGECAST.rangecast.notes'));
    journal.announce('note');
    await put(journal, file('k', 'v'));
    expect([journal.writable, await loadAll(journal)]).toEqual([true, plain([file('k', 'v')])]);
  });
});
