/** The package as a user gets it: packed, unpacked outside the checkout, and run by plain Node. */

import { execFile } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { runInNewContext } from 'node:vm';
import { build } from 'esbuild';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { connect } from '../../src/client/node.js';
import { deadLinks } from '../support/links.js';
import { jsonLines, NodeProcess, ROOT, stopProcesses } from '../support/processes.js';
import { describeTutorial } from './tutorial.js';

const exec = promisify(execFile);
const scratch = mkdtempSync(join(tmpdir(), 'rangecast-'));
const app = join(scratch, 'app');
const installed = join(app, 'node_modules/rangecast');
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
/** What running an example in the checkout leaves there. */
const SECRETS = ['examples/deploy/.env', 'examples/fleet/jwt.secret', 'examples/fleet/tls.key'];
let demo: NodeProcess;
let url: string;

async function runExample(name) {
  cpSync(join(ROOT, 'examples', name), join(app, name));
  const options = { env: { RANGECAST_URL: url }, plain: true };
  const { status, stdout, stderr } = await new NodeProcess([join(app, name)], options).exited;
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  return jsonLines(stdout);
}

function link(name) {
  mkdirSync(join(app, 'node_modules', name, '..'), { recursive: true });
  symlinkSync(join(ROOT, 'node_modules', name), join(app, 'node_modules', name));
}

/** Links are not followed, so types that only the checkout has are not found. */
async function typeErrors(program) {
  writeFileSync(join(app, 'typed.mts'), program);
  const flags = ['--noEmit', '--strict', '--preserveSymlinks', '--module', 'nodenext', '--lib', 'es2022'];
  const tsc = join(ROOT, 'node_modules/typescript/bin/tsc');
  const { stdout } = await exec(process.execPath, [tsc, ...flags, 'typed.mts'], { cwd: app }).catch(
    (error) => error,
  );
  return stdout;
}

beforeAll(async () => {
  const checkout = join(scratch, 'checkout');
  for (const name of ['package.json', 'tsconfig.json', 'README.md', 'LICENSE', 'src', 'docs', 'examples']) {
    cpSync(join(ROOT, name), join(checkout, name), { recursive: true });
  }
  for (const name of SECRETS) writeFileSync(join(checkout, name), 'secret');
  symlinkSync(join(ROOT, 'node_modules'), join(checkout, 'node_modules'));
  await exec('npm', ['pack', '--offline', '--no-update-notifier', '--pack-destination', scratch], {
    cwd: checkout,
  });
  mkdirSync(installed, { recursive: true });
  const tarball = join(scratch, `rangecast-${manifest.version}.tgz`);
  await exec('tar', ['-xzf', tarball, '-C', installed, '--strip-components', '1']);
  // Only what an install brings, so that an import of a development tool fails here.
  for (const name of Object.keys(manifest.dependencies)) link(name);
  mkdirSync(join(app, 'node_modules/.bin'));
  symlinkSync(join(installed, manifest.bin.rangecast), join(app, 'node_modules/.bin/rangecast'));
  demo = new NodeProcess([join(installed, manifest.bin.rangecast), 'demo', '--keep'], { plain: true });
  [, url] = await demo.waitFor('stdout', /"url":"(.*?)"/);
}, 240_000);

afterAll(async () => {
  await stopProcesses();
  rmSync(scratch, { recursive: true });
});

test('the demo delivers what the USGS feed holds, over fewer links than flooding', () => {
  const feed = JSON.parse(
    readFileSync(join(ROOT, 'node_modules/vega-datasets/data/earthquakes.json'), 'utf8'),
  );
  const strong = feed.features.filter(({ properties }) => properties.mag >= 5).length;
  const lines = jsonLines(demo.stdout);
  expect(lines.slice(0, 4).map(({ exact }) => exact)).toEqual([true, true, true, true]);
  expect(lines).toContainEqual(expect.objectContaining({ filter: 'mag >= 5', received: strong }));
  expect(lines[4]).toMatchObject({ published: feed.features.length, flooding: 4 * feed.features.length });
  expect(lines[4].crossings).toBeLessThan(lines[4].flooding);
});

test('with --keep it goes on replaying, and serves the dashboard at the address that it prints', async () => {
  const [, address] = await demo.waitFor('stderr', /Dashboard: (\S+)/);
  expect(await (await fetch(address)).text()).toMatch(/<html/i);
  const client = await connect(url);
  const quake = await new Promise((resolve) => client.subscribe('quakes', {}, resolve));
  await client.close();
  expect(quake).toMatchObject({ mag: expect.any(Number) });
});

test('the client imports with its types', async () => {
  const program = `
    import { connect } from 'rangecast/client';
    const client = await connect('ws://127.0.0.1:7400', { onError: (error) => error.code === 'forbidden' });
    await client.track<{ lon: number }>('vans', {}, (change, van) => change === 'exit' || van.lon.toFixed(1));
    await client.subscribe<{ mag: number }>('quakes', { mag: [4, null] }, (quake) => quake.mag.toFixed(1));
    // @ts-expect-error: this would pass if the types were missing
    client.publish(7, {});`;
  expect(await typeErrors(program)).toBe('');
});

test('the broker imports with its types, given those of Node', async () => {
  for (const name of ['@types/node', 'undici-types']) link(name);
  const program = `
    import { connect, startBroker } from 'rangecast';
    const broker = await startBroker({ port: 0 });
    await connect(new URL(broker.url), { signal: AbortSignal.timeout(1000) });
    broker.status().counters.published.toFixed();
    // @ts-expect-error: this would pass if the types were missing
    startBroker({ port: 'any' });`;
  expect(await typeErrors(program)).toBe('');
});

test.each(['rangecast', 'rangecast/client'])('matches bundles for a browser from %s', async (name) => {
  const { outputFiles } = await build({
    stdin: {
      contents: `import { matches, parseFilter } from '${name}';
        answer([3, 5].map((n) => matches(parseFilter('n > 4'), { n })));`,
      resolveDir: app,
    },
    bundle: true,
    platform: 'browser',
    write: false,
  });
  const answer = vi.fn();
  runInNewContext(outputFiles[0].text, { answer, performance, TextDecoder, TextEncoder });
  expect(answer.mock.calls).toEqual([[[false, true]]]);
});

test('the command is executable', () => {
  expect(statSync(join(scratch, 'checkout', manifest.bin.rangecast)).mode & 0o111).toBe(0o111);
});

test('it has all that its README and docs link to, and no secrets', () => {
  expect(existsSync(join(installed, 'README.md'))).toBe(true);
  expect(deadLinks(installed)).toEqual([]);
  expect(SECRETS.filter((name) => existsSync(join(installed, name)))).toEqual([]);
});

test('example: publish and subscribe', async () => {
  expect((await runExample('publish-subscribe.mjs')).map(({ id }) => id)).toEqual(['first', 'second']);
});

test('example: an embedded broker', async () => {
  const lines = await runExample('embedded-broker.mjs');
  expect(lines).toEqual([
    { celsius: 97 },
    { celsius: 98 },
    { celsius: 99 },
    { published: 100, forwarded: 3 },
  ]);
});

test('example: current values', async () => {
  expect(await runExample('current-values.mjs')).toEqual([
    { change: 'enter', key: 'van-1' },
    { change: 'enter', key: 'van-2' },
    { change: 'move', key: 'van-1' },
    { nearest: 'van-2', metres: 1112 },
    { change: 'exit', key: 'van-2' },
    { change: 'exit', key: 'van-1' },
  ]);
});

test('example: depot alerts through a webhook', async () => {
  expect(await runExample('depot-alerts.mjs')).toEqual([
    { van: 'van-1', change: 'enter', depot: 'Pankow' },
    { van: 'van-1', change: 'exit', depot: 'Pankow' },
    { van: 'van-1', change: 'enter', depot: 'Tempelhof' },
    { van: 'van-1', change: 'exit', depot: 'Tempelhof' },
  ]);
});

test('Ctrl-C ends the demo cleanly', async () => {
  expect((await demo.stop('SIGINT')).status).toBe(0);
});

describeTutorial(app);
