import { readFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { rateLimiter } from '../../src/cli/rate-limiter.js';
import { startBroker } from '../../src/server/start-broker.js';
import { BrokerProcess, jsonLines, runCli, startCli } from '../support/processes.js';
import { PATIENT, useMesh } from './mesh.js';

const mesh = useMesh();

test('GeoJSON published on one broker reaches sub on another as brute force says', async () => {
  const path = 'node_modules/vega-datasets/data/earthquakes.json';
  const { features } = JSON.parse(readFileSync(path, 'utf8'));
  const expected = features.filter((f) => f.properties.mag >= 4 && f.geometry.coordinates[2] <= 70);
  const filter = 'properties.mag >= 4 and geometry.coordinates.2 <= 70';
  const sub = await mesh.subscribe(['quakes', filter, '--count', String(expected.length)]);

  const pub = await runCli(['pub', 'quakes', path, '--url', mesh.far.url]);
  expect(pub).toEqual({
    status: 0,
    stdout: '{"stream":"quakes","published":1707,"skipped":0}\n',
    stderr: '',
  });
  const { status, stdout } = await sub.exited;
  expect(status).toBe(0);
  expect(jsonLines(stdout)).toEqual(expected);
});

test("a spreadsheet's export becomes current values, readable once pub has exited", async () => {
  const flags = ['--key', 'id', '--encoding', 'windows-1252'];
  expect((await mesh.run(['pub', 'vans', 'test/fixtures/excel-german.csv', ...flags])).status).toBe(0);
  expect((await mesh.client.query('vans')).events).toEqual([
    { id: 'van-1', ort: 'Köln', plz: '50667', tempo: 12.5 },
    { id: 'van-2', ort: 'Görlitz', plz: '02826', tempo: 1080.25 },
  ]);
});

test('keys are read as written, and times in any spelling are ordered and filtered', async () => {
  const rows = [
    '1E10,2026-01-05 10:00:00 +0100',
    '10E9,20260105T100000Z',
    '1E10,20260105T085959Z',
    '10E9,2026-01-05 10:30:00 +0100',
  ];
  const input = `id,t\n${rows.join('\n')}\n`;
  expect((await mesh.run(['pub', 'spelt', '--key', 'id', '--order', 't'], input)).status).toBe(0);
  const ids = async (filter: string) => (await mesh.client.query('spelt', filter)).events.map(({ id }) => id);
  expect(await ids('t = 2026-01-05T09:00:00Z')).toEqual(['1E10']);
  expect(await ids('t = 2026-01-05 11:00:00 +0100 and id exists')).toEqual(['10E9']);
  expect(await ids('t between 20260105T090000Z and 2026-01-05 10:00 UTC')).toEqual(['10E9', '1E10']);

  const body = '{"id":"2E10"}\n{"id":"20E9"}';
  await fetch(`${mesh.far.url.replace('ws', 'http')}/streams/spelt?key=id`, { method: 'POST', body });
  expect(await ids('t not exists')).toEqual(['20E9', '2E10']);
});

test('a live pipe is published line by line, and a bad line ends it with the tally', async () => {
  const events = await mesh.collect('live');
  const pub = mesh.start(['pub', 'live']);
  pub.child.stdin.write('{"id":9007199254740993}\n');
  await expect.poll(() => events, PATIENT).toEqual([{ id: 9007199254740993n }]);
  pub.child.stdin.write('{"id":2}\n{"id":}\n{"id":4}\n');
  const { status, stdout, stderr } = await pub.exited;
  expect({ status, stdout }).toEqual({ status: 1, stdout: '' });
  expect(stderr).toMatch(
    /^rangecast pub: standard input: line 3: not valid JSON.*acknowledged: 2 of 2 events sent\)\n$/,
  );
});

test('--skip-bad-rows names each row that cannot be read or sent, and publishes the rest', async () => {
  const lines = [
    '{"id":"a"}',
    'oops',
    '{"no":"key"}',
    `{"id":"b","text":"${'x'.repeat(1 << 20)}"}`,
    '{"id":"c"}',
  ];
  const { status, stdout, stderr } = await mesh.run(
    ['pub', 'mixed', '--key', 'id', '--skip-bad-rows'],
    lines.join('\n'),
  );
  expect(status).toBe(0);
  expect(jsonLines(stdout)).toEqual([{ stream: 'mixed', published: 2, skipped: 3 }]);
  expect(stderr).toMatch(/skipped line 2: .*\n.*skipped line 3: .*"id".*\n.*skipped line 4: .*limit/);
  expect((await mesh.client.query('mixed')).events).toEqual([{ id: 'a' }, { id: 'c' }]);
});

test('a refusal by the mesh is a failure that names the lines', async () => {
  const broker = await startBroker({ port: 0, limits: { nesting: 8 } });
  try {
    const input = `{"a":${'['.repeat(20)}${']'.repeat(20)}}\n`;
    const { status, stdout, stderr } = await runCli(['pub', 'deep', '--url', broker.url], { input });
    expect({ status, stdout }).toEqual({ status: 1, stdout: '' });
    expect(stderr).toMatch(/did not take line 1: .*acknowledged: 0 of 1/);
  } finally {
    await broker.close();
  }
});

test('an outage that lasts is a failure, while sub waits it out and reports the gap', async () => {
  const broker = await BrokerProcess.start();
  const sub = startCli(['sub', 'outage', '--url', broker.url]);
  await sub.waitFor('stderr', /subscribed/);
  const pub = startCli(['pub', 'outage', '--url', broker.url, '--reconnect', '200ms']);
  pub.child.stdin.write('{"n":1}\n');
  await sub.waitFor('stdout', /"n":1/);

  await broker.stop('SIGKILL');
  pub.child.stdin.end('{"n":2}\n');
  const { status, stderr } = await pub.exited;
  expect(status).toBe(1);
  expect(stderr).toMatch(/no broker could be reached for 0.2 s/);

  await broker.restart();
  await sub.waitFor('stderr', /lost ws:.*reconnected to ws:.*gap: /s);
});

test('the rate holds, with no burst after a pause', () => {
  const now = vi.spyOn(performance, 'now').mockReturnValue(0);
  const throttle = rateLimiter(100);
  const unhindered = () => Array.from({ length: 20 }, () => throttle()).filter((wait) => !wait).length;
  const atFirst = unhindered();
  now.mockReturnValue(60_000);
  const afterPause = unhindered();
  now.mockRestore();
  expect([atFirst, afterPause]).toEqual([1, 6]);
});
