/** Processes that share a folder, through kills, full disks and missing rights. */

import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { DatabaseSync } from '@photostructure/sqlite';
import { expect, it, onTestFinished } from 'vitest';
import { entry, readAll } from '../nats/journal/rig.js';
import { range, until } from '../nats/rig.js';
import { ROOT } from '../support/processes.js';
import { setUp } from './rig.js';

const works = (command, ...args) => spawnSync(command, args).status === 0;
/** In a user namespace, anyone may mount a tmpfs that no other process sees. */
const onTmpfs = (folder) => [
  'unshare',
  '-Urm',
  'sh',
  '-c',
  'mount -t tmpfs -o size=4m disk "$0" && exec "$@"',
  folder,
];
/** Root obeys a folder's mode only in a user namespace in which it is nobody. */
const WITHOUT_PRIVILEGES = process.getuid?.() === 0 ? ['unshare', '-U'] : ['env'];
const FULL_AGAIN = /\n\d+\nthe disk that holds .* is full\n$/;

/** @param wrapper A command that replaces itself with the rest of its arguments. */
function startWriter(options, wrapper = []) {
  const loaders = ['--import', './test/support/orphan-guard.mjs', '--import', 'tsx'];
  const [command, ...args] = [...wrapper, process.execPath, ...loaders, 'test/folder/writer.ts'];
  const child = spawn(command, [...args, JSON.stringify({ source: 'a', size: 20_000, ...options })], {
    cwd: ROOT,
  });
  const closed = once(child, 'close');
  const writer = {
    pid: child.pid,
    output: '',
    acknowledged: () => Number(writer.output.match(/^\d+$/gm)?.at(-1) ?? 0),
    says: (pattern) => until(() => expect(writer.output).toMatch(pattern)),
    async stores(count) {
      const target = writer.acknowledged() + count;
      await until(() =>
        expect(writer.acknowledged(), writer.output.slice(-500)).toBeGreaterThanOrEqual(target),
      );
    },
    async kill() {
      child.kill('SIGKILL');
      await closed;
    },
  };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (writer.output += text));
  onTestFinished(writer.kill);
  return writer;
}

/** Checks that a source's entries are whole, in order and once each, up to what was acknowledged. Gives their count. */
async function expectStored(journal, source, acknowledged, size) {
  const entries = await readAll(journal, 's', source);
  expect(entries.length).toBeGreaterThanOrEqual(acknowledged);
  expect(entries.map(({ to }) => to)).toEqual(range(1, entries.length + 1));
  expect(entries.filter(({ to, bytes }) => !Buffer.alloc(size, to).equals(bytes))).toEqual([]);
  return entries.length;
}

it('loses nothing acknowledged, and holds up nobody, when writers are killed at work', async () => {
  const { folder, open } = setUp();
  const writers = range(0, 3).map((i) => startWriter({ folder, source: `w${i}`, size: 300 }));
  await Promise.all(writers.map((writer) => writer.stores(1)));
  for (const writer of writers) {
    await writer.stores(20);
    await writer.kill();
  }
  const journal = await open();
  let records = 0;
  for (const [i, writer] of writers.entries())
    records += await expectStored(journal, `w${i}`, writer.acknowledged(), 300);
  expect(await journal.inspect()).toMatchObject({ first: 1, last: records });
});

it('waits for a lock off the event loop, says so, and stores the write afterwards', async () => {
  const { open, file } = setUp();
  const journal = await open();
  const holder = new DatabaseSync(file, { timeout: 30_000 });
  holder.exec('BEGIN IMMEDIATE');
  const stored = journal.append('s', 'a', entry(0));
  await until(() => expect(journal.unwritableReason).toMatch(/another process keeps the journal .* locked/));
  holder.close();
  await stored;
  expect([journal.writable, await journal.head('s', 'a')]).toEqual([true, 10]);
});

it.runIf(works('prlimit', '--version'))(
  'names a limit on the size of files, and goes on when it is raised',
  async () => {
    const { folder, open } = setUp();
    const writer = startWriter({ folder }, ['prlimit', '--fsize=1000000:']);
    await writer.says(/has reached the limit on the size of files/);
    execFileSync('prlimit', ['--pid', `${writer.pid}`, '--fsize=3000000:']);
    await writer.stores(10);
    await writer.kill();
    await expectStored(await open(), 'a', writer.acknowledged(), 20_000);
  },
);

it.runIf(works(...onTmpfs(ROOT), 'true'))('names a full disk, and goes on when there is room', async () => {
  const { parent, folder, open } = setUp();
  const disk = `${parent}/disk`;
  mkdirSync(disk);
  const fill = ['sh', '-c', 'cat /dev/zero > "$0/filler"; exec "$@"', disk];
  const writer = startWriter({ folder: `${disk}/data` }, [...onTmpfs(disk), ...fill]);
  // The disk as the writer sees it.
  const inside = `/proc/${writer.pid}/root${disk}`;
  await writer.says(/the disk that holds .* is full/);
  expect(writer.acknowledged()).toBe(0);
  execFileSync('truncate', ['-s', '2M', `${inside}/filler`]);
  await writer.says(FULL_AGAIN);
  execFileSync('rm', [`${inside}/filler`]);
  await writer.stores(50);
  await writer.says(FULL_AGAIN);
  process.kill(writer.pid, 'SIGSTOP');
  const acknowledged = writer.acknowledged();
  execFileSync('cp', ['-r', `${inside}/data`, folder]);
  await expectStored(await open(), 'a', acknowledged, 20_000);
});

it.runIf(works(...onTmpfs(ROOT), 'true'))(
  'makes room by retention on a disk that it has filled',
  async () => {
    const { folder } = setUp();
    mkdirSync(folder);
    const writer = startWriter({ folder, size: 200_000, retentionMs: 700 }, onTmpfs(folder));
    // Together these are twice the size of the disk.
    await writer.stores(42);
    expect(writer.output).not.toMatch(/damaged|cannot be used/);
  },
);

it.runIf(works(...WITHOUT_PRIVILEGES, 'true'))('refuses a folder without rights', async () => {
  const { folder } = setUp();
  mkdirSync(folder, { mode: 0o500 });
  await startWriter({ folder }, WITHOUT_PRIVILEGES).says(`this user may not read and write ${folder}`);
});
