/** `export`, `import`, `streams` and `pub --replace`. */

import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { exportCommand } from '../../src/cli/export.js';
import { importCommand } from '../../src/cli/import.js';
import { pubCommand } from '../../src/cli/pub.js';
import { queryCommand } from '../../src/cli/query.js';
import { streamsCommand } from '../../src/cli/streams.js';
import { connect } from '../../src/client/node.js';
import { startBroker } from '../../src/server/start-broker.js';
import { mintToken } from '../../src/server/token.js';
import { printedBy, runInProcess } from './in-process.js';
import { PATIENT, useMesh } from './mesh.js';

const secret = 'a secret of thirty-two characters';
const mesh = useMesh();
const directory = mkdtempSync(join(tmpdir(), 'rangecast-'));
const target = { broker: undefined, client: undefined, flags: [] };

beforeAll(async () => {
  target.broker = await startBroker({ port: 0, jwtSecret: secret });
  const token = await mintToken({ secret, publish: ['*'], subscribe: ['*'] });
  target.client = await connect(target.broker.url, { token });
  target.flags = ['--url', target.broker.url, '--token', token];
});
afterAll(async () => {
  await target.client.close();
  await target.broker.close();
  rmSync(directory, { recursive: true });
});

function file(content, name = 'input.jsonl') {
  writeFileSync(join(directory, name), content);
  return join(directory, name);
}

const run = (command, ...args) => runInProcess(command, [...args, '--url', mesh.near.url]);
const exported = (...streams) => printedBy(exportCommand, [...streams, '--url', mesh.near.url]);
const imported = (content) => runInProcess(importCommand, [file(content), ...target.flags]);

test('an export from one mesh imports into another with its values, ttl and fences', async () => {
  const { client } = mesh;
  const vans = Array.from({ length: 12_000 }, (_, i) => ({ id: `van-${i}`, lon: i / 100, lat: 1 }));
  const odd = [
    { device: { serial: 9007199254740993n }, note: 'line\none\u2028ü' },
    { device: { serial: 7 }, other: 7 },
  ];
  await client.publish('vans', vans.slice(0, 11_000), { key: 'id' });
  await client.publish('vans', vans.slice(11_000), { key: 'id', ttl: 3600 });
  await client.publish('odd/stream', odd, { key: 'device.serial', ttl: 120 });
  await client.publish('plain', { x: 1 });
  await client.delete('vans', 'van-5');
  const depot = { name: 'depot', filter: { lon: [1, 1.015] }, to: 'visits', dwell: 600, meta: { a: 1 } };
  await client.fence('vans', depot);
  await client.fence('no values', { ...depot, scope: 'tenant-1', confine: [{ tenant: 'acme' }] });
  const entries = [];
  await target.client.subscribe('visits', {}, ({ key, change, reason }) =>
    entries.push([key, change, reason]),
  );

  const text = await exported();
  expect(await imported(text)).toEqual([{ values: 12_001, fences: 2 }]);

  for (const stream of ['vans', 'odd/stream', 'no values']) {
    const [before, after] = await Promise.all(
      [client, target.client].map((each) => each.query(stream, {}, { keys: true })),
    );
    expect([after.keys, after.events]).toEqual([before.keys, before.events]);
    // To the nearest minute, which is all that a slow machine leaves of them.
    const minutes = ({ ttls }) => ttls.map((ttl) => ttl && Math.round(ttl / 60));
    expect(minutes(after)).toEqual(minutes(before));
    expect(await target.client.fences(stream)).toEqual(await client.fences(stream));
  }
  const { ttls, keys } = await target.client.query('vans', {}, { keys: true });
  expect(keys.filter((_, i) => ttls[i] > 3500 && ttls[i] <= 3600).sort()).toEqual(
    vans.slice(11_000).map(({ id }) => id),
  );
  expect((await target.client.query('odd/stream')).events).toEqual(odd.toReversed());
  await vi.waitFor(() => expect(entries).toHaveLength(2), PATIENT);
  expect(entries.sort()).toEqual([
    ['van-100', 'enter', 'filter'],
    ['van-101', 'enter', 'filter'],
  ]);
  expect(await run(streamsCommand)).toEqual([
    { name: 'no values', values: 0, fences: 1 },
    { name: 'odd/stream', values: 2, fences: 0 },
    { name: 'plain', values: 0, fences: 0 },
    { name: 'vans', values: 11_999, fences: 1 },
    { name: 'visits', values: 0, fences: 0 },
  ]);
  expect(await run(queryCommand, 'vans', '--get', 'van-7')).toEqual([vans[7]]);
  expect(await run(queryCommand, 'vans', 'lon > 1', '--get', 'van-7')).toEqual([]);
  expect(await run(queryCommand, 'vans', '--get', 'van-5')).toEqual([]);
});

test('import reads an export as Windows saves it, and names what is wrong with others', async () => {
  await mesh.client.publish('few', [{ id: 'a' }, { id: 'b' }], { key: 'id' });
  const text = await exported('few');
  const lines = text.trim().split('\n');
  expect(await imported(Buffer.from(`\ufeff${lines.join('\r\n')}`, 'utf16le'))).toEqual([
    { values: 2, fences: 0 },
  ]);
  const cut = lines.slice(0, 2).join('\n');
  await expect(imported(cut)).rejects.toThrow(/cut off before its last line \(imported 1 value /);
  await expect(imported(`${cut}\n${text}`)).rejects.toThrow(/cut off/);
  await expect(imported(text.slice(0, -50))).rejects.toThrow(/line 3: /);
  await expect(imported('')).rejects.toThrow(/it is empty/);
  await expect(imported('{"export":2}')).rejects.toThrow(/version 2, but this command reads 1/);
  await expect(imported('{"id":"a"}')).rejects.toThrow(/line 1: .*use `rangecast pub`/);
  await expect(imported('{"stream":"s","key":"a","value":{"id":"b"}}')).rejects.toThrow(/holds its key "a"/);
});

test('a confined token lists, looks up and exports only its own', async () => {
  const values = [
    { id: 'mine', tenant: 'acme' },
    { id: 'theirs', tenant: 'other' },
  ];
  await target.client.publish('shared', values, { key: 'id' });
  await target.client.fence('shared', { name: 'operator', to: 'alerts' });
  const token = await mintToken({
    secret,
    subscribe: ['shared'],
    publish: ['alerts'],
    filter: { tenant: 'acme' },
  });
  const client = await connect(target.broker.url, { token });
  await client.fence('shared', { name: 'own', to: 'alerts', lift: ['tenant'] });
  expect(await client.streams()).toEqual({ streams: [{ name: 'shared', fences: 1 }], partial: false });
  expect((await client.query('shared', {}, { get: 'theirs' })).events).toEqual([]);
  await client.close();
  const lines = await runInProcess(exportCommand, ['--url', target.broker.url, '--token', token]);
  expect(lines.slice(1, -1).map(({ value, fence }) => value?.id ?? fence.name)).toEqual(['mine', 'own']);
});

test("pub --replace makes a stream's values equal to a file, and deletes nothing after a doubtful one", async () => {
  const replace = (content, ...flags) =>
    run(pubCommand, 'depots', file(content, 'depots.csv'), '--key', 'id', '--replace', ...flags);
  const values = async () => (await mesh.client.query('depots')).events;
  await mesh.client.publish('depots', [{ id: 1, n: 0 }, { id: 2 }, { id: 'x' }], { key: 'id' });
  const exits = [];
  await mesh.client.track(
    'depots',
    {},
    { onChange: (change, _, key) => change === 'exit' && exits.push(key) },
  );

  expect(await replace('id,n\n1,5\n3,6\n')).toEqual([
    { stream: 'depots', published: 2, skipped: 0, deleted: 2 },
  ]);
  const wanted = [
    { id: 1, n: 5 },
    { id: 3, n: 6 },
  ];
  expect(await values()).toEqual(wanted);
  await vi.waitFor(() => expect(exits.sort()).toEqual(['2', 'x']), PATIENT);

  await expect(replace('')).rejects.toThrow(/the input is empty, so nothing is deleted/);
  await expect(replace('id,n\n1,5\n,6\n')).rejects.toThrow(/line 3/);
  await expect(replace('id,n\n1,5\n,6\n', '--skip-bad-rows')).rejects.toThrow(/1 skipped row/);
  expect(await values()).toEqual(wanted);
  await replace('id,n\n');
  expect(await values()).toEqual([]);
});
