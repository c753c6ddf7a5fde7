/** `rangecast serve`: runs one broker or several workers, reloads at SIGHUP, and drains at SIGTERM or SIGINT. */

import { extname } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { Command, Option } from 'commander';
import type { Logger } from '../core/logger.js';
import { gatherSettings } from '../server/gather-settings.js';
import { tuneHeapGrowth } from '../server/heap-growth.js';
import { SETTINGS } from '../server/setting-list.js';
import type { BrokerOptions, RunningBroker } from '../server/start-broker.js';
import { SettingsError } from '../server/validation.js';
import { readWorkerCount } from '../server/workers/count.js';
import { collect, wrongUsage } from './arguments.js';
import { LOG_LEVELS, openLog } from './output.js';

const SIGNALS = ['SIGTERM', 'SIGINT'];
/** A terminal and a wrapper such as npx both pass on one Ctrl-C, so a signal this soon is the same one. */
const ECHO_MS = 1000;

/** It has this file's extension, whether the package runs built or from its source. */
const WORKER_ENTRY = new URL(`./serve-worker${extname(import.meta.url)}`, import.meta.url);

const EXAMPLES = `
Each flag is also a variable (RANGECAST_MESH_SECRET_FILE) and a key in the --config file
(meshSecretFile). A flag beats a variable, which beats the file. SIGHUP reloads
certificates and keys.

Examples:
  rangecast serve
  rangecast serve --journal ./rangecast-data
  rangecast serve --workers auto
  rangecast serve --port 7401 --join ws://127.0.0.1:7400 --position=-122.4,37.8
  rangecast serve --host 0.0.0.0 --advertise wss://a.example.com:7400 \\
    --jwt-secret-file jwt.secret --mesh-secret-file mesh.secret --tls-cert a.crt --tls-key a.key`;

export function serveCommand(): Command {
  const command = new Command('serve')
    .description('run a broker, with its dashboard on the same port')
    .option('--config <FILE>', 'read settings from a JSON file')
    .addHelpText('after', EXAMPLES);
  for (const { flag, value, help, list } of SETTINGS) {
    const option = new Option(value ? `--${flag} <${value}>` : `--${flag}`, help);
    command.addOption(list ? option.argParser(collect) : option);
  }
  return command.action(async (flags) => {
    try {
      await serve(flags);
    } catch (error) {
      if (error instanceof SettingsError) wrongUsage(command, error.message);
      throw error;
    }
  });
}

async function serve(flags: Record<string, unknown>): Promise<void> {
  const ignored: string[] = [];
  const reportIgnored = (log: Logger): void => {
    if (ignored.length > 0) log.warn({ variables: ignored }, 'ignoring variables that are not settings');
  };
  let settings: Record<string, unknown>;
  try {
    settings = gatherSettings(flags, process.env, (name) => ignored.push(name));
  } catch (error) {
    // One of them may have been meant to replace the setting that is wrong.
    reportIgnored(await openLog('warn'));
    throw error;
  }
  const { logLevel = 'info', workers: wanted, ...options } = settings;
  const level = LOG_LEVELS.find((each) => each === logLevel);
  if (level === undefined) throw new SettingsError(`The log level must be one of ${LOG_LEVELS.join(', ')}.`);
  const workers = readWorkerCount(wanted);
  const log = await openLog(level);
  reportIgnored(log);
  const starting = start({ ...options, log }, workers, level);
  process.on('SIGHUP', () => reload(starting, flags, settings, log));
  const broker = await starting;
  const signal = firstSignal();
  process.stdout.write(`${JSON.stringify({ id: broker.id, url: broker.url, port: broker.port })}\n`);
  // `ready` rejects if the broker refuses to start, and it has then closed itself.
  log.info(
    { signal: await Promise.race([signal, broker.ready().then(() => signal)]) },
    'draining; a second signal stops at once',
  );
  await broker.close();
}

/** Reads the settings' files again. Whatever is wrong with them, the broker goes on as it was. */
async function reload(
  starting: Promise<Pick<RunningBroker, 'reload'>>,
  flags: Record<string, unknown>,
  atStart: Record<string, unknown>,
  log: Logger,
): Promise<void> {
  try {
    const { credentialsOf } = await import('../server/credentials.js');
    const broker = await starting;
    const settings = gatherSettings(flags, process.env);
    const credentials = credentialsOf(settings);
    broker.reload(credentials);
    log.info({}, 'reloaded certificates and keys');
    const changed = Object.keys({ ...atStart, ...settings }).filter(
      (name) => !(name in credentials || isDeepStrictEqual(atStart[name], settings[name])),
    );
    if (changed.length > 0) log.warn({ settings: changed }, 'these changes take a restart');
  } catch (error) {
    log.error(
      { cause: (error as Error).message },
      'could not reload; keeping the certificates and keys in use',
    );
  }
}

/** The code is loaded here, so that the help and a usage error do not wait for it. */
async function start(
  options: BrokerOptions,
  workers: number,
  logLevel: string,
): Promise<Omit<RunningBroker, 'status'>> {
  if (workers > 1) {
    const { Primary } = await import('../server/workers/primary.js');
    return Primary.start(options, { workers, entry: WORKER_ENTRY, logLevel });
  }
  const { startBroker } = await import('../server/start-broker.js');
  const broker = await startBroker(options);
  tuneHeapGrowth();
  return broker;
}

/** Resolves at the first signal. A later one ends the process. */
function firstSignal(): Promise<string> {
  let first: number | undefined;
  return new Promise((resolve) => {
    for (const signal of SIGNALS) {
      process.on(signal, () => {
        first ??= performance.now();
        if (performance.now() - first > ECHO_MS) process.exit(1);
        resolve(signal);
      });
    }
  });
}
