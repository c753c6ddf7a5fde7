/** The lines of an export. Users keep these files, so a change that an older `import` would misread needs a new version. */

import type { EventData, ListedFence } from '../client/node.js';
import { readAttribute } from '../filter/attribute.js';
import { parseJson } from '../protocol/json.js';
import { isRecord } from '../protocol/values.js';

export const EXPORT_VERSION = 1;

export interface ExportedValue {
  stream: string;
  key: string;
  /** The seconds that it had left. */
  ttl?: number;
  value: EventData;
}

/** The first line, the values, the fences, and a last line that shows that nothing was cut off. */
export type ExportLine =
  | { export: number; time: string }
  | ExportedValue
  | { fence: ListedFence }
  | { end: true; values: number; fences: number };

/** Throws an error that says what is wrong with the line. */
export function parseExportLine(text: string): ExportLine {
  const line = parseJson(text);
  if (!isRecord(line)) throw new Error('expected a JSON object');
  if ('export' in line && line.export !== EXPORT_VERSION)
    throw new Error(
      `the export has version ${String(line.export)}, but this command reads ${EXPORT_VERSION}`,
    );
  if ('value' in line) {
    const { stream, key, ttl, value } = line;
    if (typeof stream !== 'string' || typeof key !== 'string' || !isRecord(value))
      throw new Error('a value needs "stream" and "key" as text, and "value" as an object');
    if (ttl !== undefined && !(typeof ttl === 'number' && ttl > 0))
      throw new Error('"ttl" must be a positive number of seconds');
  } else if (!('export' in line || 'end' in line || isRecord(line.fence)))
    throw new Error('it is no line of `rangecast export`; for other files, use `rangecast pub`');
  return line as unknown as ExportLine;
}

/**
 * An attribute that holds the value's key. Brokers do not keep its name, and any that has the key's text gives the
 * same key.
 * @param likely That of the value before.
 */
export function keyAttributeOf({ key, value }: ExportedValue, likely: string): string {
  const holdsKey = (path: string): boolean => {
    const found = path === '' ? undefined : readAttribute(value, path);
    return ['string', 'number', 'bigint'].includes(typeof found) && String(found) === key;
  };
  if (holdsKey(likely)) return likely;
  const holders: [prefix: string, holder: object][] = [['', value]];
  for (const [prefix, holder] of holders) {
    for (const [name, member] of Object.entries(holder)) {
      if (typeof member === 'object' && member !== null) holders.push([`${prefix}${name}.`, member]);
      else if (holdsKey(prefix + name)) return prefix + name;
    }
  }
  throw new Error(`no attribute of the value holds its key ${JSON.stringify(key)}`);
}
