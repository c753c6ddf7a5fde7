/** Every name that the released commit offered is still there. Routes are in the transcript. */

import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, describe, expect, onTestFinished, test } from 'vitest';
import * as browser from '../../src/client/browser.js';
import * as client from '../../src/client/node.js';
import * as rangecast from '../../src/index.js';
import { BrokerProcess, ROOT, runCli, stopProcesses } from '../support/processes.js';
import { openDeadEnd } from './dead-end.js';
import { readFixture } from './fixtures.js';
import { flagsIn, inspectTypes, metricsOf, runtimeExports } from './surface.js';
import { WireClient } from './wire-client.js';

const released = readFixture('surface.json');
const { settings } = released;

const missing = (then, now) => then.filter((name) => !now.includes(name));

function configFile(content) {
  const directory = mkdtempSync(join(tmpdir(), 'rangecast-config-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  const file = join(directory, 'broker.json');
  writeFileSync(file, JSON.stringify(content));
  return file;
}

afterEach(stopProcesses);

test.each(Object.entries({ rangecast, 'rangecast/client': client, browser }))(
  'the exports of %s',
  (name, module) => expect(missing(released.exports[name], runtimeExports(module))).toEqual([]),
);

test('the types keep their members, and a released program still type-checks', () => {
  const { names, errors } = inspectTypes({
    rangecast: join(ROOT, 'src/index.ts'),
    'rangecast/client': join(ROOT, 'src/client/node.ts'),
    browser: join(ROOT, 'src/client/browser.ts'),
  });
  for (const entry in released.types) expect(missing(released.types[entry], names[entry]), entry).toEqual([]);
  expect(errors).toEqual([]);
});

test.each(Object.keys(released.flags))('the flags of rangecast %s', async (command) => {
  const { stdout } = await runCli([command, '--help'].filter(Boolean));
  // An unknown command would get the overview.
  expect(stdout).toContain(`Usage: rangecast ${command}`);
  expect(missing(released.flags[command], flagsIn(stdout))).toEqual([]);
});

test('the metrics', async () => {
  const broker = await rangecast.startBroker({ port: 0 });
  onTestFinished(() => broker.close());
  expect(missing(released.metrics, await metricsOf(broker))).toEqual([]);
});

describe('settings', () => {
  test('startBroker takes every option, limit and timer', async () => {
    const deadEnd = await openDeadEnd();
    onTestFinished(() => void deadEnd.close());
    // A name is checked even if its value is undefined, as the last line shows.
    const options = {};
    for (const path of settings.options) {
      const keys = path.split('.');
      const last = keys.pop();
      keys.reduce((parent, key) => (parent[key] ??= {}), options)[last] = undefined;
    }
    const { limits, timers } = settings;
    const journal = { ...options.journal, url: `nats://${deadEnd.address}` };
    const broker = await rangecast.startBroker({ ...options, port: 0, limits, timers, journal });
    await broker.close();
    await expect(rangecast.startBroker({ port: 0, unheardOf: undefined })).rejects.toThrow(/unheardOf/);
  });

  // Some settings exclude each other, so no broker can start with them all. The command names the first
  // setting that it does not know, and here that must be the one added at the end.
  test('serve knows every variable', async () => {
    const names = [...settings.variables, 'RANGECAST_UNHEARD_OF'];
    const { stderr } = await runCli(['serve'], { env: Object.fromEntries(names.map((name) => [name, '1'])) });
    expect(/RANGECAST_\w+/.exec(stderr)?.[0]).toBe('RANGECAST_UNHEARD_OF');
  });

  test('serve knows every key of a config file', async () => {
    const content = Object.fromEntries([...settings.configKeys, 'unheardOf'].map((key) => [key, {}]));
    const { stderr } = await runCli(['serve', '--config', configFile(content)]);
    expect(/"(\w+)"/.exec(stderr)?.[1]).toBe('unheardOf');
  });

  test('serve takes every limit and timer, and a flag beats a variable, which beats the file', async () => {
    const { limits, timers } = settings;
    const pairs = (flag, table) =>
      Object.entries(table).flatMap(([name, value]) => [flag, `${name}=${value}`]);
    const { eventBytes: _left, ...otherLimits } = limits;
    const broker = await BrokerProcess.start(
      [
        ...pairs('--limit', { ...otherLimits, frameBytes: '3MiB' }),
        ...pairs('--timer', { ...timers, clientBeat: '7s' }),
      ],
      {
        env: {
          RANGECAST_CONFIG: configFile({ id: 'from-file', limits, timers }),
          RANGECAST_LIMIT_FRAME_BYTES: '2MiB',
          RANGECAST_LIMIT_EVENT_BYTES: '5KiB',
        },
      },
    );
    const wire = await WireClient.open(broker.url);
    expect(await wire.ask({ op: 'hello', id: 1 })).toMatchObject({
      broker: 'from-file',
      beat: 7000,
      limits: { frameBytes: 3 * 2 ** 20, eventBytes: 5 * 2 ** 10 },
    });
  });
});
