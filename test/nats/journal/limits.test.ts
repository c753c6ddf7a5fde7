import { randomBytes } from 'node:crypto';
import { nanos } from 'nats';
import { expect, it, onTestFinished, vi } from 'vitest';
import { describeWith } from '../../support/programs.js';
import { range, until } from '../rig.js';
import { entry, file, fileMessages, loadAll, MiB, plain, put, readAll, setUp } from './rig.js';

const keys = (count, size = 100) => range(0, count).map((i) => file(`k${1000 + i}`, randomBytes(size)));
const account = (limits, server = '') => ({
  config: `jetstream { ${server} }
    accounts { A { jetstream { ${limits} }, users: [{ user: u, password: p }] } }
    no_auth_user: u`,
});

async function expectRoundTrip(journal, count, size) {
  const [values, entries] = [keys(count, size), range(0, count).map((i) => entry(i, size))];
  await put(journal, ...values);
  for (const each of entries) await journal.append('s', 'a', each);
  expect(await loadAll(journal)).toEqual(plain(values));
  expect(plain(await readAll(journal, 's', 'a'))).toEqual(plain(entries));
}

describeWith('nats-server')("a journal within NATS's limits", () => {
  it('stores a whole file after waiting for room so long that its first parts were taken for leftovers', async () => {
    const { open, inspect } = await setUp();
    const [journal, other] = [await open(), await open()];
    const { streams } = await inspect();
    await streams.update('rangecast-values', { max_bytes: 2 * MiB });
    const large = file('large', randomBytes(2.5 * MiB));
    const stored = put(journal, large);
    await until(() => expect(journal.unwritableReason).toContain('is full'));
    expect(await loadAll(other)).toEqual([]);
    expect(await fileMessages(streams)).toBe(2);
    const now = performance.now.bind(performance);
    const later = vi.spyOn(performance, 'now').mockImplementation(() => now() + 2 * 3_600_000);
    onTestFinished(() => later.mockRestore());
    await other.listFiles();
    await streams.update('rangecast-values', { max_bytes: 8 * MiB });
    await stored;
    expect((await loadAll(other)).map(({ name }) => name)).toEqual(['large']);
  });

  it('refuses writes when the values are at max_bytes, loses no file, and goes on when that is raised', async () => {
    const { open, inspect } = await setUp();
    const [{ streams }, first] = await Promise.all([inspect(), open()]);
    const { id } = await first.inspect();
    await streams.update('rangecast-values', { max_bytes: 100_000 });
    const writers = [first, await open()];
    const values = keys(2000);
    const acknowledged = [];
    const written = writers.map(async (journal, w) => {
      for (let at = w * 1000; at < (w + 1) * 1000; at += 50) {
        await put(journal, ...values.slice(at, at + 50));
        acknowledged.push(...values.slice(at, at + 50));
      }
    });
    for (const journal of writers)
      await until(() => expect(journal.unwritableReason).toContain('is full; raise its max_bytes'));
    expect(acknowledged.length).toBeGreaterThanOrEqual(200);
    const restarted = await open();
    expect(await loadAll(restarted)).toEqual(expect.arrayContaining(plain(acknowledged)));
    expect((await streams.info('rangecast-values')).state.first_seq).toBe(1);

    await streams.update('rangecast-values', { max_bytes: 10 * MiB });
    await Promise.all(written);
    expect(await loadAll(restarted)).toEqual(plain(values));
    expect([first.writable, (await restarted.inspect()).id]).toEqual([true, id]);
  });

  it('has a values stream that drops its oldest files refuse new ones instead', async () => {
    const { open, inspect } = await setUp();
    const { streams } = await inspect();
    await put(await open(), ...keys(3));
    await streams.update('rangecast-values', { discard: 'old', max_msgs: 5 });
    const journal = await open();
    put(journal, file('more', 'x')).catch(() => {});
    await until(() => expect(journal.unwritableReason).toContain('maximum messages exceeded'));
    expect(await loadAll(journal)).toHaveLength(3);

    await streams.update('rangecast-values', { max_age: nanos(3_600_000) });
    await expect(open()).rejects.toThrow('has a max_age, which would drop current values');
  });

  it("fits the server's max_request_batch, max_ack_pending and duplicate_window", async () => {
    const config =
      'jetstream { limits { max_request_batch: 7, max_ack_pending: 5, duplicate_window: "60s" } }';
    const { open, inspect } = await setUp({}, { config });
    await expectRoundTrip(await open(), 30);
    const { streams } = await inspect();
    for (const [retentionMs, window] of [
      [30_000, 30_000],
      [3_600_000, 60_000],
    ]) {
      await open({ retentionMs });
      expect((await streams.info('rangecast-events')).config.duplicate_window).toBe(nanos(window));
    }
  });

  it('gives its streams a size where the account requires one, within what is left', async () => {
    const { open, inspect } = await setUp(
      {},
      account('max_file: 64Mi, max_mem: 0, max_bytes_required: true'),
    );
    const { streams } = await inspect();
    await streams.add({ name: 'other', max_bytes: 38 * MiB });
    await expectRoundTrip(await open(), 5);
    const sizeOf = async (name) => (await streams.info(name)).config.max_bytes / MiB;
    expect([await sizeOf('rangecast-events'), await sizeOf('rangecast-values')]).toEqual([16, 8]);
  });

  it("fits a stream's max_msg_size, and reads with no consumer to spare", async () => {
    const { open, inspect } = await setUp();
    const { nats, streams } = await inspect();
    const { consumers } = await nats.jetstreamManager();
    for (const kind of ['events', 'values']) {
      const name = `rangecast-${kind}`;
      const limits = {
        max_msg_size: 2000,
        max_consumers: 1,
        max_msgs_per_subject: kind === 'values' ? 1 : -1,
      };
      await streams.add({ name, subjects: [`_RANGECAST.rangecast.${kind}.>`], ...limits });
      await consumers.add(name, { durable_name: 'other', ack_policy: 'explicit' });
    }
    await expectRoundTrip(await open(), 4, 5000);
  });

  it('names max_streams', async () => {
    const { open } = await setUp({}, account('max_streams: 1'));
    await expect(open()).rejects.toThrow(/Cannot set up the journal: .*\(max_streams\)/);
  });

  it('does not start for a user who may not receive its replies or publish its records', async () => {
    const config = `authorization { users: [
      { user: confined, password: p, permissions: { subscribe: "_INBOX_app.>" } }
      { user: reader, password: p, permissions: { publish: "$JS.API.>" } }
    ] }`;
    const { open } = await setUp({ password: 'p' }, { config });
    await expect(open({ user: 'confined' })).rejects.toThrow('--nats-inbox-prefix');
    await expect(open({ user: 'reader' })).rejects.toThrow(
      /Permissions Violation for Publish to "_RANGECAST/,
    );
    await expectRoundTrip(await open({ user: 'confined', inboxPrefix: '_INBOX_app' }), 5);
  });
});
