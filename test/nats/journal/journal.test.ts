import { randomBytes } from 'node:crypto';
import { expect, it, onTestFinished, vi } from 'vitest';
import { describeWith } from '../../support/programs.js';
import { range, until } from '../rig.js';
import { entry, file, fileMessages, forget, loadAll, MiB, plain, put, readAll, setUp } from './rig.js';

describeWith('nats-server')('the journal of events', () => {
  it('reads entries that span several records from any number or time, and leaves no consumer', async () => {
    const { open, inspect } = await setUp({}, { config: 'max_payload: 2048' });
    const journal = await open();
    const entries = Array.from({ length: 120 }, (_, i) => entry(i, (i * 977) % 5000));
    for (let i = 0; i < entries.length; i += 3) {
      await Promise.all([
        ...entries.slice(i, i + 3).map((each) => journal.append('s', 'a-1', each)),
        journal.append('s', 'b-1', entry(i)),
        journal.append('t', 'a-1', entry(i)),
      ]);
    }
    for (let i = 0; i <= 24; i++) {
      const [after, since] = [(i * 397) % 1250, i % 2 === 0 ? 0 : 1000 + ((i * 31) % 125)];
      const expected = entries.filter((each) => each.to > after && each.time >= since);
      expect(plain(await readAll(journal, 's', 'a-1', after, since, 1 + i * 3000))).toEqual(plain(expected));
    }
    const { streams } = await inspect();
    expect((await streams.info('rangecast-events')).state.consumer_count).toBe(0);
  });

  it('groups waiting entries, and splits one of 20 MiB', async () => {
    const { open, inspect } = await setUp();
    const journal = await open();
    const entries = Array.from({ length: 500 }, (_, i) => entry(i));
    await Promise.all(entries.map((each) => journal.append('s', 'a', each)));
    expect((await (await inspect()).streams.info('rangecast-events')).state.messages).toBe(1);
    entries.push(entry(500, 20 * MiB), entry(501));
    await Promise.all(entries.slice(500).map((each) => journal.append('s', 'a', each)));
    const read = await readAll(await open(), 's', 'a');
    expect(read.map((each, i) => Buffer.compare(each.bytes, entries[i].bytes))).toEqual(entries.map(() => 0));
  });

  it.each(['SIGTERM', 'SIGKILL'])(
    'has no holes or repeats after %s of nats-server under load',
    async (signal) => {
      const { server, open } = await setUp();
      const journal = await open();
      const entries = [];
      const stored = [];
      const load = setInterval(() => {
        entries.push(entry(entries.length, 3000));
        stored.push(journal.append('s', 'a', entries.at(-1)));
      }, 2);
      onTestFinished(() => clearInterval(load));
      for (let round = 0; round < 2; round++) {
        const target = entries.length + 30;
        await until(() => expect(entries.length).toBeGreaterThan(target));
        await stored.at(-1);
        await server.restart(signal);
      }
      clearInterval(load);
      await Promise.all(stored);
      await until(() => expect(journal.writable).toBe(true));
      expect(plain(await readAll(journal, 's', 'a'))).toEqual(plain(entries));
    },
  );

  it('passes over a record that was stored twice', async () => {
    const { open, inspect } = await setUp({}, { config: 'max_payload: 2048' });
    const journal = await open();
    const { nats, streams } = await inspect();
    const entries = [entry(0), entry(1, 3000), entry(2)];
    for (const each of entries) {
      await journal.append('s', 'a', each);
      const { state } = await streams.info('rangecast-events');
      const last = await streams.getMessage('rangecast-events', { seq: state.last_seq });
      await nats.request(last.subject, last.data, { timeout: 30_000 });
    }
    expect(plain(await readAll(journal, 's', 'a'))).toEqual(plain(entries));
  });

  it('opens while NATS is down, says why it cannot write, and stores what waited', async () => {
    const { server, open } = await setUp();
    await server.stop();
    const journal = await open();
    expect([journal.writable, journal.unwritableReason]).toEqual([
      false,
      `NATS at ${server.url} is unreachable`,
    ]);
    await expect(journal.read('s', 'a', 0, 0, 1)).rejects.toMatchObject({ code: 'journal_unavailable' });
    await expect(journal.listFiles()).rejects.toThrow('unreachable');
    const waiting = journal.append('s', 'a', entry(0));
    await server.restart();
    await waiting;
    expect(journal.writable).toBe(true);
    await server.stop();
    const doomed = Promise.allSettled([journal.append('s', 'a', entry(1)), put(journal, file('k', 'v'))]);
    await journal.close();
    expect((await doomed).map((result) => result.reason.code)).toEqual(['closed', 'closed']);
  });

  it('is not writable while too much waits', async () => {
    const journal = await (await setUp()).open();
    const bytes = new Uint8Array(17 * MiB);
    const stored = [0, 1, 2, 3].map((i) => journal.append('s', 'a', { ...entry(i), bytes }));
    expect(journal.unwritableReason).toBe('too much is waiting to be stored');
    await Promise.all(stored);
    expect(journal.writable).toBe(true);
  });

  it('is not writable while JetStream is full, and recovers when there is room', async () => {
    const config =
      'accounts { A { jetstream { max_file: 100000 }, users [{ user: u, password: p }] } }\nno_auth_user: u';
    const { open, inspect } = await setUp({}, { config });
    const journal = await open();
    await journal.append('s', 'a', entry(0, 60_000));
    const second = entry(1, 60_000);
    const waiting = journal.append('s', 'a', second);
    await until(() => expect(journal.unwritableReason).toMatch(/resource limits exceeded/));
    await (await inspect()).streams.purge('rangecast-events');
    await waiting;
    expect(journal.writable).toBe(true);
    expect(plain(await readAll(journal, 's', 'a'))).toEqual(plain([second]));
  });

  it('drops entries of several records by size, and says so', async () => {
    const { open } = await setUp();
    const sized = await open({ name: 'sized', maxBytes: 4 * MiB });
    const entries = [];
    for (let i = 0; i < 5; i++) {
      entries.push({ ...entry(i, 1.5 * MiB), time: Date.now() });
      await sized.append('s', 'a', entries[i]);
    }
    const kept = await readAll(sized, 's', 'a');
    expect(kept.map((each) => each.to)).toEqual([40, 50]);
    expect((await sized.inspect()).keptSince).toBeGreaterThan(entries[2].time);
  });

  it('changes the settings that it is given and leaves the rest', async () => {
    const { open, inspect } = await setUp();
    await open({ retentionMs: 5000 });
    await open({ maxBytes: 8 * MiB });
    const { config } = await (await inspect()).streams.info('rangecast-events');
    expect(config).toMatchObject({ max_age: 5e9, max_bytes: 8 * MiB });
    await expect(open({ name: 'a.b' })).rejects.toThrow("journal's name");
    await expect(open({ retentionMs: Number.NaN })).rejects.toThrow('retention');
    await expect(open({ name: 'three', replicas: 3 })).rejects.toThrow(/replicas/);
  });

  it('refuses a record of an unknown version', async () => {
    const { open, inspect } = await setUp();
    const journal = await open();
    await journal.append('s', 'a', entry(0));
    await put(journal, file('k', 'v'));
    const { nats, streams } = await inspect();
    for (const name of ['rangecast-events', 'rangecast-values']) {
      const { subject } = await streams.getMessage(name, { seq: (await streams.info(name)).state.last_seq });
      await nats.request(subject, Uint8Array.of(2, 0, 0), { timeout: 30_000 });
    }
    await expect(journal.read('s', 'a', 0, 0, MiB)).rejects.toThrow('format version 2');
    await expect(loadAll(journal)).rejects.toThrow('format version 2');
  });

  it('names a server without JetStream', async () => {
    const { open } = await setUp({}, { jetstream: false });
    await expect(open()).rejects.toThrow('start nats-server with -js');
  });
});

describeWith('nats-server')("the journal's files", () => {
  it.each(['SIGTERM', 'SIGKILL'])('last through %s of nats-server', async (signal) => {
    const { server, open } = await setUp({ retentionMs: 100 });
    const journal = await open();
    const files = range(1000, 1300).map((i) => file(`f${i}`, `${i}`));
    await put(journal, ...files.slice(0, 100));
    await Promise.all([
      put(journal, ...files.slice(100, 200)),
      server.restart(signal),
      put(journal, ...files.slice(200)),
    ]);
    await server.restart(signal);
    expect(await loadAll(await open())).toEqual(plain(files));
  });

  it('may be larger than max_payload, count only when whole, and leave no parts behind', async () => {
    const { open, inspect } = await setUp({}, { config: 'max_payload: 2048' });
    const journal = await open();
    const { streams } = await inspect();
    const [large, cut] = [file('large', randomBytes(5000)), file('cut', randomBytes(3000))];
    await put(journal, large);
    await put(journal, large);
    expect(await fileMessages(streams)).toBe(3);
    await put(journal, cut);
    await streams.purge('rangecast-values', { filter: '_RANGECAST.rangecast.values.files.cut.1.2' });
    expect(await loadAll(await open())).toEqual(plain([large]));
    await forget(journal, 'large');
    expect(await fileMessages(streams)).toBe(1);

    const later = vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 3_601_000);
    await journal.listFiles().finally(() => later.mockRestore());
    expect(await fileMessages(streams)).toBe(0);
  });
});
