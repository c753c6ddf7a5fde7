import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ClientCursor } from '../../src/client/subscribe/cursor.js';
import { Raw, serve, until } from '../server/harness.js';
import { jsonLines, startCli } from '../support/processes.js';
import { useMesh } from './mesh.js';

const mesh = useMesh();

test('when nothing matches, it shows events seen and what is wrong with the filter', async () => {
  const sub = await mesh.subscribe(['typo', 'magnitde > 4 and depth < 10']);
  await mesh.client.publish(
    'typo',
    [1, 5, 6].map((magnitude) => ({ magnitude, depth: '5' })),
  );
  await sub.waitFor('stderr', /3 events seen on "typo", 0 matched/);
  await sub.waitFor('stderr', /Did you mean "magnitude"/);
  await sub.waitFor('stderr', /"depth" with a number, but recent events hold text/);
  expect(await sub.stop('SIGHUP')).toMatchObject({ status: 0, stdout: '' });
});

test('a cursor file carries on from the last line printed, with no hole and no repeat', async () => {
  const directory = mkdtempSync(join(tmpdir(), 'rangecast-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const args = ['resume', 'n > 0', '--cursor-file', join(directory, 'cursor')];

  const first = await mesh.subscribe([...args, '--count', '2']);
  await mesh.client.publish('resume', [{ n: 1 }, { n: 0 }, { n: 2 }, { n: 3 }]);
  expect((await first.exited).stdout).toBe('{"n":1}\n{"n":2}\n');

  await mesh.client.publish('resume', { n: 9007199254740993n });
  const second = await mesh.subscribe(args);
  await second.waitFor('stdout', /993/);
  expect(await second.stop()).toMatchObject({ status: 0, stdout: '{"n":3}\n{"n":9007199254740993}\n' });

  await mesh.client.publish('resume', { n: 5 });
  expect((await mesh.run(['sub', ...args, '--count', '1'])).stdout).toBe('{"n":5}\n');
});

test('a cursor file moves on under a quiet filter, so a restart gets no gap', async () => {
  const directory = mkdtempSync(join(tmpdir(), 'rangecast-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const file = join(directory, 'cursor');
  const broker = await serve({ timers: { replayWindow: 500 } });
  const raw = await Raw.open(broker.url);
  await raw.ask({ op: 'hello' });
  const publish = (n) => raw.ask({ op: 'pub', stream: 'quiet', events: [{ n }] });
  const args = ['sub', 'quiet', 'n > 0', '--cursor-file', file, '--url', broker.url];
  const saved = () => ClientCursor.parse(readFileSync(file, 'utf8').trim(), 'quiet').toCursor().sources;

  const first = startCli(args);
  await first.waitFor('stderr', /subscribed/);
  await publish(1);
  const [source, last] = (await publish(0)).position;
  await until(() => saved()[source] === last);
  await first.stop('SIGKILL');
  await until(() => broker.status().gauges.logBytes === 0);
  const second = startCli([...args, '--count', '1']);
  await second.waitFor('stderr', /subscribed/);
  await publish(2);
  expect(await second.exited).toMatchObject({
    stdout: '{"n":2}\n',
    stderr: expect.not.stringContaining('gap'),
  });
});

test('--since starts in the past', async () => {
  await mesh.client.publish('past', [{ n: 1 }, { n: 2 }]);
  const { stdout } = await mesh.run(['sub', 'past', '--since', '50s', '--count', '2']);
  expect(jsonLines(stdout)).toEqual([{ n: 1 }, { n: 2 }]);
});

test('--share splits a stream, and --until ends the command', async () => {
  const events = Array.from({ length: 40 }, (_, n) => ({ n }));
  await mesh.client.publish('split', events);
  const times = ['--since', '50s', '--until', new Date().toISOString()];
  const runs = await Promise.all(
    ['0/2', '1/2'].map((share) => mesh.run(['sub', 'split', ...times, '--share', share])),
  );
  for (const run of runs)
    expect(run).toMatchObject({ status: 0, stderr: expect.stringMatching(/ended at .*, after \d+ events/) });
  expect(runs.flatMap(({ stdout }) => jsonLines(stdout)).sort((a, b) => a.n - b.n)).toEqual(events);
});

test('--until now prints the past and exits', async () => {
  await mesh.client.publish('so-far', { n: 1 });
  const { status, stdout } = await mesh.run(['sub', 'so-far', '--since', '50s', '--until', 'now']);
  expect([status, jsonLines(stdout)]).toEqual([0, [{ n: 1 }]]);
});

test('--track prints the view, then its changes, within the margin and through del', async () => {
  const move = (x) => mesh.client.publish('cars', { id: 7, x }, { key: 'id' });
  await move(5);
  const sub = await mesh.subscribe(['cars', 'x <= 10', '--track', '--margin', 'x=2', '--count', '5']);
  for (const x of [11, 13, 9]) await move(x);
  expect(jsonLines((await mesh.run(['del', 'cars', '7'])).stdout)).toEqual([{ stream: 'cars', deleted: 1 }]);

  const { status, stdout } = await sub.exited;
  expect(status).toBe(0);
  expect(jsonLines(stdout).map(({ change, key, event }) => `${change} ${key} ${event.x}`)).toEqual([
    'enter 7 5',
    'move 7 11',
    'exit 7 13',
    'enter 7 9',
    'exit 7 9',
  ]);
});
