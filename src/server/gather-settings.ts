/** Gathers the settings of `rangecast serve`. A flag beats a variable, which beats the file. */

import { dirname } from 'node:path';
import { isRecord } from '../protocol/values.js';
import { isForeignVariable } from './foreign-variables.js';
import { readTextFile, SETTINGS, type Setting } from './setting-list.js';
import { nearName, SettingsError, suggest } from './validation.js';

type SettingsObject = Record<string, unknown>;
type Variables = Record<string, string | undefined>;

/** One value from the flags, the environment or the file. `name` is how the user spelt it there. */
interface SettingValue {
  name: string;
  setting: Setting;
  /** The row of a table. */
  row?: string;
  value: unknown;
}

const PREFIX = 'RANGECAST_';
const CONFIG_VARIABLE = `${PREFIX}CONFIG`;

function variableOf({ flag }: Setting, row?: string): string {
  const words = row === undefined ? flag : `${flag}-${row.replace(/[A-Z]/g, '-$&')}`;
  return PREFIX + words.replaceAll('-', '_').toUpperCase();
}

/** Lists and tables go by their names in `startBroker`, the rest by their flags in camel case. */
function fileKeyOf(setting: Setting): string {
  return setting.list ? setting.path : camelCase(setting.flag);
}

/**
 * Options for `startBroker`, which has yet to check them, with `logLevel` and `workers`.
 * `flags` are by camel-case name. `onIgnored` hears of variables that are like no setting.
 * @throws SettingsError that names the flag, variable or key.
 */
export function gatherSettings(
  flags: SettingsObject,
  environment: Variables,
  onIgnored?: (name: string) => void,
): SettingsObject {
  const options: SettingsObject = {};
  const file = (flags.config as string | undefined) ?? (environment[CONFIG_VARIABLE] || undefined);
  const layers: [SettingValue[], string][] = [
    [file === undefined ? [] : fromFile(file), dirname(file ?? '.')],
    [fromEnvironment(environment, onIgnored), '.'],
    [fromFlags(flags), '.'],
  ];
  for (const [layer, directory] of layers) apply(options, layer, directory);
  // NATS credentials may be in the environment for the sake of a bridge.
  const wantsJournal = layers.some(([layer]) =>
    layer.some(({ setting }) => setting.flag.startsWith('journal')),
  );
  if (!wantsJournal) delete options.journal;
  return options;
}

function fromFlags(flags: SettingsObject): SettingValue[] {
  return SETTINGS.flatMap((setting): SettingValue[] => {
    const value = flags[camelCase(setting.flag)];
    const name = `--${setting.flag}`;
    if (value === undefined) return [];
    if (setting.names === undefined) return [{ name, setting, value }];
    return (value as string[]).map((pair) => {
      const [, row, amount] = /^([^=]*)=(.*)$/s.exec(pair) ?? [];
      if (row === undefined) throw new SettingsError(`${name} takes ${setting.value}.`);
      return { name: `${name} ${row}`, setting, row, value: amount };
    });
  });
}

function fromEnvironment(environment: Variables, onIgnored?: (name: string) => void): SettingValue[] {
  const known = new Map(
    SETTINGS.flatMap((setting) =>
      (setting.names ?? [undefined]).map((row) => [variableOf(setting, row), { setting, row }] as const),
    ),
  );
  return Object.entries(environment).flatMap(([name, value]): SettingValue[] => {
    if (!name.startsWith(PREFIX) || !value || isForeignVariable(name, value, known.has(name))) return [];
    const place = known.get(name);
    if (place !== undefined) {
      const isList = place.setting.list && place.row === undefined;
      return [{ name, ...place, value: isList ? value.split(/[\s,]+/).filter(Boolean) : value }];
    }
    if (name === CONFIG_VARIABLE) return [];
    const names = [...known.keys(), CONFIG_VARIABLE];
    if (mayMeanSetting(name, names))
      throw new SettingsError(`There is no setting ${name}. ${suggest(name, names)}`);
    onIgnored?.(name);
    return [];
  });
}

/** It is near a setting's name or starts with the same word. To go on without it might leave out TLS or a key. */
function mayMeanSetting(variable: string, known: string[]): boolean {
  const [name, ...names] = [variable, ...known].map((each) => each.slice(PREFIX.length));
  const [word] = name.split('_');
  return nearName(name, names) !== undefined || names.some((each) => each.split('_')[0] === word);
}

function fromFile(file: string): SettingValue[] {
  const content = withSettingName(`--config ${file}`, () => parseObject(readTextFile(file)));
  return Object.entries(content).flatMap(([key, value]): SettingValue[] => {
    const name = `"${key}" in ${file}`;
    const setting = SETTINGS.find((each) => fileKeyOf(each) === key);
    if (setting === undefined) {
      throw new SettingsError(`There is no setting ${name}. ${suggest(key, SETTINGS.map(fileKeyOf))}`);
    }
    if (setting.names === undefined) return [{ name, setting, value }];
    if (!isRecord(value)) throw new SettingsError(`${name} must be an object.`);
    return Object.entries(value).map(([row, amount]) => ({
      name: `"${key}.${row}" in ${file}`,
      setting,
      row,
      value: amount,
    }));
  });
}

function parseObject(text: string): SettingsObject {
  let content: unknown;
  try {
    content = JSON.parse(text);
  } catch (error) {
    // The parser's message may quote the file, secrets and all.
    const at = /position (\d+)/.exec((error as Error).message)?.[1];
    throw new SettingsError(
      `is not JSON${at ? ` (line ${text.slice(0, Number(at)).split('\n').length})` : ''}.`,
    );
  }
  if (!isRecord(content)) throw new SettingsError('must hold a JSON object.');
  return content;
}

function apply(options: SettingsObject, layer: SettingValue[], directory: string): void {
  const setBy = new Map<string, string>();
  for (const { name, setting, row, value } of layer) {
    if (row !== undefined && !setting.names?.includes(row)) {
      throw new SettingsError(`There is no setting ${name}. ${suggest(row, setting.names ?? [])}`);
    }
    const path = row === undefined ? setting.path : `${setting.path}.${row}`;
    const other = setBy.get(path) ?? name;
    if (other !== name) throw new SettingsError(`Give ${other} or ${name}, not both.`);
    setBy.set(path, name);
    // A number in a file means what its digits mean in a flag.
    const isText = typeof value === 'string' || typeof value === 'number';
    put(
      options,
      path.split('.'),
      isText ? withSettingName(name, () => setting.read(String(value), directory)) : value,
    );
  }
}

function put(parent: SettingsObject, [key, ...rest]: string[], value: unknown): void {
  if (rest.length === 0) parent[key] = value;
  else {
    parent[key] ??= {};
    put(parent[key] as SettingsObject, rest, value);
  }
}

/** Puts the setting's name before a reader's error, which only says what is wrong. */
export function withSettingName<T>(name: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof SettingsError ? new SettingsError(`${name} ${error.message}`) : error;
  }
}

function camelCase(flag: string): string {
  return flag.replace(/-(.)/g, (_dash, letter: string) => letter.toUpperCase());
}
