/** Saves the release's lists of exports, commands, flags, settings and metrics. */

import assert from 'node:assert/strict';
import { writeFixture } from '../fixtures.js';
import { commandsIn, flagsIn, inspectTypes, metricsOf, runtimeExports } from '../surface.js';

const ENTRIES = { rangecast: 'index', 'rangecast/client': 'client/node', browser: 'client/browser' };

const camelCase = (flag) => flag.replace(/-(.)/g, (_dash, letter) => letter.toUpperCase());
const variable = (words) => `RANGECAST_${words.replace(/[A-Z]/g, '-$&').replaceAll('-', '_').toUpperCase()}`;

export async function recordSurface({ startBroker, path, load, cli }) {
  const exports = {};
  const declarations = {};
  for (const [name, file] of Object.entries(ENTRIES)) {
    exports[name] = runtimeExports(await load(`${file}.js`));
    declarations[name] = path(`${file}.d.ts`);
  }
  const { names: types, errors } = inspectTypes(declarations);
  assert.deepEqual(errors, []);

  const help = async (...args) => (await cli([...args, '--help']).exited).stdout;
  const overview = await help();
  const flags = { '': flagsIn(overview) };
  for (const command of commandsIn(overview)) flags[command] = flagsIn(await help(command));

  const { SETTINGS } = await load('server/setting-list.js');
  const { ALL_LIMITS, ALL_TIMERS } = await load('server/settings.js');
  const settings = {
    options: [...new Set(SETTINGS.map((setting) => setting.path))].filter((name) => name !== 'logLevel'),
    configKeys: SETTINGS.map((setting) => (setting.list ? setting.path : camelCase(setting.flag))),
    variables: SETTINGS.flatMap(({ flag, names }) => names?.map((name) => `${flag}-${name}`) ?? flag).map(
      variable,
    ),
    limits: ALL_LIMITS,
    timers: ALL_TIMERS,
  };

  const broker = await startBroker({ port: 0 });
  const metrics = await metricsOf(broker);
  await broker.close();
  writeFixture('surface.json', { exports, types, flags, settings, metrics });
}
