/** The commands about fences and keyed writes. They run in this process, which saves starting one for each. */

import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, expect, test, vi } from 'vitest';
import { delCommand } from '../../src/cli/del.js';
import { fenceCommand } from '../../src/cli/fence.js';
import { fencesCommand } from '../../src/cli/fences.js';
import { pubCommand } from '../../src/cli/pub.js';
import { subCommand } from '../../src/cli/sub.js';
import { unfenceCommand } from '../../src/cli/unfence.js';
import { realFeatures } from '../filter/outlines.js';
import { runInProcess } from './in-process.js';
import { PATIENT, useMesh } from './mesh.js';

const mesh = useMesh();
const directory = mkdtempSync(join(tmpdir(), 'rangecast-'));
afterEach(() => vi.restoreAllMocks());
afterAll(() => rmSync(directory, { recursive: true }));

const run = (command, ...args: string[]) => runInProcess(command, [...args, '--url', mesh.near.url]);

function file(...values: unknown[]) {
  const path = join(directory, 'input.json');
  writeFileSync(path, values.map((value) => JSON.stringify(value)).join('\n'));
  return path;
}

const collection = (...features) => file({ type: 'FeatureCollection', features });
const feature = (id, type, coordinates, properties = {}) => ({
  type: 'Feature',
  id,
  properties,
  geometry: { type, coordinates },
});
const square = (x) => [
  [
    [x, 0],
    [x + 1, 0],
    [x + 1, 1],
    [x, 1],
    [x, 0],
  ],
];

test('a file gives a fence for each feature, which is listed, reports visits, and is removed', async () => {
  const path = collection(
    feature(1, 'Polygon', square(0), { title: 'yard', size: 3 }),
    feature(2, 'Point', [5, 5], { title: 'gate' }),
    feature(
      3,
      'LineString',
      [
        [10, 0],
        [11, 0],
      ],
      { title: 'road' },
    ),
    { type: 'Feature', properties: null, geometry: null },
  );
  const flags = ['--to', 'visits', '--name-from', 'title', '--radius', '200', '--meta', '{"site": 9}'];
  const more = [
    '--lift',
    'tenant',
    '--filter',
    'speed < 50',
    '--detect',
    'enter',
    '--lon',
    'x',
    '--lat',
    'y',
  ];
  expect(await run(fenceCommand, 'vans', path, ...flags, ...more)).toEqual([
    { stream: 'vans', stored: 3, skipped: 1 },
  ]);

  const visits = await mesh.collect('visits');
  const fixes = [
    [0.5, 0.5, 90],
    [5.003, 5, 0],
    [10.5, 0.001, 0],
    [5.001, 5, 0],
    [0.5, 0.5, 0],
  ];
  for (const [x, y, speed] of fixes)
    await mesh.client.publish('vans', { id: 'v', tenant: 'a', x, y, speed }, { key: 'id' });
  await vi.waitFor(() => expect(visits.length).toBe(3), PATIENT);
  expect(visits).toMatchObject([
    { fence: 'road', change: 'enter' },
    { fence: 'gate', change: 'enter' },
    { fence: 'yard', change: 'enter', tenant: 'a', meta: { title: 'yard', size: 3, site: 9 } },
  ]);

  expect(await run(unfenceCommand, 'vans', 'road', 'gate')).toEqual([{ stream: 'vans', removed: 2 }]);
  expect(await run(fencesCommand, 'vans')).toMatchObject([{ name: 'yard', to: 'visits' }]);
});

test('one fence comes from a name and a filter, with its options', async () => {
  const options = ['--dwell', '10m', '--idle', '90', '--margin', 'v=2', '--ignore', 'v > 1000'];
  await run(fenceCommand, 'fridges', '--name', 'warm', '--filter', 'v > 30', '--to', 'alerts', ...options);
  expect((await mesh.client.fences('fridges')).fences).toMatchObject([
    {
      name: 'warm',
      filter: 'v > 30',
      to: 'alerts',
      dwell: 600,
      idle: 90,
      margin: { v: 2 },
      ignore: 'v > 1000',
    },
  ]);
  await expect(
    run(fenceCommand, 'alerts', '--name', 'loop', '--filter', '{}', '--to', 'alerts'),
  ).rejects.toThrow(/^the fence "loop": .*\(stored: 0 of 1 fence\)$/);
});

test('real county outlines load, with the islands of a county as one fence', async () => {
  // Illinois, Louisiana, Michigan and Wisconsin.
  const counties = realFeatures('us-10m.json', 'counties').features.filter(({ id }) =>
    [17, 22, 26, 55].includes(Math.floor(id / 1000)),
  );
  const drawn = counties.filter(({ geometry }) => geometry?.coordinates.length > 0);
  const names = [...new Set(drawn.map(({ id }) => String(id)))];
  const path = collection(...counties);
  await expect(run(fenceCommand, 'trucks', path, '--to', 'counties')).rejects.toThrow(/--combine/);
  expect(await run(fenceCommand, 'trucks', path, '--to', 'counties', '--combine')).toEqual([
    { stream: 'trucks', stored: names.length, skipped: counties.length - drawn.length },
  ]);
  expect((await mesh.client.fences('trucks')).fences.map(({ name }) => name).sort()).toEqual(names.sort());
  const visits = await mesh.collect('counties');
  await mesh.client.publish('trucks', { id: 't', lon: -87.7, lat: 41.85 }, { key: 'id' });
  await vi.waitFor(() => expect(visits).toMatchObject([{ fence: '17031', change: 'enter' }]), PATIENT);
});

test.each([
  [feature('a', 'Polygon', square(2)), /feature 2: feature 1 is named "a" too.*--combine/],
  [feature(undefined, 'Polygon', square(2), { title: 'x' }), /feature 2: it has no id.*--name-from.*"title"/],
  [feature('b', 'Point', [1, 2]), /feature 2: a Point has no area. Pass --radius/],
  [
    feature('b', 'Polygon', [
      [
        [0, 0],
        [1, 95],
        [2, 0],
      ],
    ]),
    /feature 2: .*out of range/,
  ],
  [feature('b', 'Circle', [1, 2]), /feature 2: its geometry is not GeoJSON/],
])('a fault in a feature is named, and nothing is stored: %#', async (second, message) => {
  const path = collection(feature('a', 'Polygon', square(0)), second);
  await expect(run(fenceCommand, 'none', path, '--to', 'visits')).rejects.toThrow(message);
  expect((await mesh.client.fences('none')).fences).toEqual([]);
});

test('pub takes --order and --merge, and del takes --filter', async () => {
  const path = file(
    { id: 'a', t: 5, x: 1 },
    { id: 'a', t: 6, y: 2 },
    { id: 'a', t: 4, x: 9 },
    { id: 'b', t: 1 },
    { id: 'c', t: 2 },
  );
  await run(pubCommand, 'patched', path, '--key', 'id', '--order', 't', '--merge');
  expect(await run(delCommand, 'patched', '--filter', 't < 5')).toEqual([{ stream: 'patched', deleted: 2 }]);
  expect((await mesh.client.query('patched')).events).toEqual([{ id: 'a', t: 6, x: 1, y: 2 }]);
});

test.each([
  [fenceCommand, ['--to', 'v'], /either a GeoJSON file, or --name and --filter/],
  [fenceCommand, ['--to', 'v', '--name', 'a', '--filter', ''], /filter is empty/],
  [fenceCommand, ['f.json', '--to', 'v', '--detect', 'leave'], /Expected some of enter/],
  [delCommand, [], /either keys or --filter/],
  [delCommand, ['k', '--filter', 'x > 1'], /either keys or --filter/],
  [delCommand, ['--filter', ''], /filter is empty/],
  [pubCommand, ['--merge'], /--merge needs --key/],
  [subCommand, ['--share', '4/4'], /I from 0 to N - 1/],
  [subCommand, ['--until', '10s'], /--until needs --since/],
  [subCommand, ['--since', '10s', '--until', '1m'], /--until is before --since/],
  [subCommand, ['--webhook', 'example/hook'], /starts with http/],
  [subCommand, ['--webhook-secret-file', 'secret'], /needs --webhook/],
])('wrong usage: %#', async (command, args, message) => {
  await expect(run(command, 's', ...args)).rejects.toMatchObject({
    code: expect.stringMatching(/^commander/),
    message: expect.stringMatching(message),
  });
});

test('a key that the file lacks is refused with the names that it has', async () => {
  const path = file({ 'Van ID': 'b-1', Latitude: 53 });
  await expect(run(pubCommand, 'named', path, '--key', 'id')).rejects.toThrow(
    'line 1: the event has no "id" for --key. Its attributes are: "Van ID", "Latitude"',
  );
});

test('a fence warns if the values name their position otherwise', async () => {
  await mesh.client.publish('spelt-out', { id: 1, Longitude: 3, Latitude: 3 }, { key: 'id' });
  const path = collection(feature('yard', 'Polygon', square(0)));
  const notes = async (stream, ...flags) =>
    (await mesh.run(['fence', stream, path, '--to', 'calls', ...flags])).stderr;
  const [wrong, right, empty] = await Promise.all([
    notes('spelt-out'),
    notes('spelt-out', '--lon', 'Longitude', '--lat', 'Latitude'),
    notes('no-values-yet'),
  ]);
  expect(wrong).toContain('No value of this stream has the attribute "lon"');
  expect([right, empty]).toEqual(['', '']);
});
