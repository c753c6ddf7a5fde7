/** `rangecast fence`: stores a fence for each feature of a GeoJSON file, or one from a name and a filter. */

import { Command, InvalidArgumentError, Option } from 'commander';
import type { Client, FenceChange, FenceDefinition } from '../client/node.js';
import { openInput } from '../input/read-events.js';
import { parseJson } from '../protocol/json.js';
import { isRecord } from '../protocol/values.js';
import {
  attributeList,
  checkConditions,
  collect,
  duration,
  margin,
  positive,
  streamArgument,
  wrongUsage,
} from './arguments.js';
import { type ConnectionFlags, reconnectOption, withConnectionFlags } from './connection.js';
import { type FeatureOptions, readFeatures } from './fence-file.js';
import { writeFences } from './fence-writes.js';
import { plural, printResults, say } from './output.js';

interface FenceFlags extends ConnectionFlags, FeatureOptions {
  to: string;
  name?: string;
  filter?: string[];
  detect?: FenceChange[];
  /** In milliseconds. */
  dwell?: number;
  idle?: number;
  margin?: number | Record<string, number>;
  ignore?: string[];
  meta?: Record<string, unknown>;
  lift?: string[];
}

const CHANGES: readonly string[] = ['enter', 'exit', 'dwell', 'idle', 'cross'] satisfies FenceChange[];

const EXAMPLES = `
From then on, the changes of the stream's keys are published on --to, with no client connected.
A fence of the same name is replaced.

Examples:
  rangecast fence vans depots.geojson --to visits --name-from name --radius 150
  rangecast fence vans counties.geojson --to visits --combine --dwell 10m --ignore 'accuracy > 100'
  rangecast fence fridges --name warm --filter 'celsius > 8' --to alerts`;

export function fenceCommand(): Command {
  const command = new Command('fence')
    .description('store fences, whose changes the mesh publishes on another stream')
    .addArgument(streamArgument())
    .argument('[FILE]', 'GeoJSON with a feature for each fence; "-" is standard input')
    .requiredOption('--to <STREAM>', 'where the changes are published')
    .addOption(
      new Option('--name <NAME>', 'in place of a file: store one fence, of --filter').conflicts([
        'nameFrom',
        'radius',
        'combine',
        'edges',
        'lon',
        'lat',
      ]),
    )
    .option('--filter <FILTER>', 'a value is inside only if it meets this; if repeated, all', collect)
    .option('--detect <CHANGE,…>', `any of ${CHANGES.join(', ')} (default: enter,exit)`, changes)
    .option('--dwell <TIME>', 'report a key that has been inside for this long', duration)
    .option('--idle <TIME>', 'report a key inside that has been silent for this long', duration)
    .option('--margin <M>', 'how far outside a key must go to exit; a number, or ATTR=M,…', margin)
    .option('--ignore <FILTER>', 'an update inside this changes nothing; if repeated, inside any', collect)
    .option(
      '--meta <JSON>',
      "an object that is copied into each event, over a feature's properties",
      jsonObject,
    )
    .option('--lift <ATTR,…>', 'copy these attributes of the value to the top of each event', attributeList)
    .optionsGroup('Features:')
    .option('--name-from <PROPERTY>', "name each fence by this property (default: the feature's id)")
    .option('--radius <METRES>', 'how far the fence of a point or a line reaches', positive)
    .option('--combine', 'make one fence of the features that share a name')
    .addOption(
      new Option('--edges <RULE>', 'how edges of over 180° run (default: short)').choices([
        'short',
        'straight',
      ]),
    )
    .option('--lon <ATTR>', "the attribute with a value's longitude (default: lon)")
    .option('--lat <ATTR>', "the attribute with a value's latitude (default: lat)")
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(command).addOption(reconnectOption('ends'));
  return command.action(async (stream: string, path: string | undefined, flags: FenceFlags) => {
    const { name, filter = [], ignore = [] } = flags;
    if (path === undefined ? name === undefined || filter.length === 0 : name !== undefined)
      wrongUsage(command, 'give either a GeoJSON file, or --name and --filter');
    for (const text of [...filter, ...ignore]) checkConditions(command, text);
    const { definitions, skipped } =
      name === undefined
        ? await fromFile(path, flags)
        : { definitions: [define(name, [], flags.meta, flags)], skipped: 0 };
    await writeFences(flags, 'stored', definitions, async (client, definition) => {
      await client.fence(stream, definition);
      if (path !== undefined && definition === definitions[0]) await checkPositions(client, stream, flags);
    });
    await printResults([{ stream, stored: definitions.length, skipped }]);
  });
}

async function fromFile(
  path: string | undefined,
  flags: FenceFlags,
): Promise<{ definitions: FenceDefinition[]; skipped: number }> {
  const input = await openInput(path);
  const { fences, skipped } = await readFeatures(input, flags);
  if (skipped > 0) say(`${input.name}: skipped ${plural(skipped, 'feature')} with no geometry`);
  const definitions = fences.map(({ name, shapes, properties }) =>
    define(name, [shapes.length === 1 ? shapes[0] : shapes], { ...properties, ...flags.meta }, flags),
  );
  return { definitions, skipped };
}

/**
 * A fence never fires if the values name their position otherwise. The broker warns a query of such attributes, and the
 * connection prints that. It is only advice, so a refused query fails nothing.
 */
async function checkPositions(
  client: Client,
  stream: string,
  { lon = 'lon', lat = 'lat' }: FenceFlags,
): Promise<void> {
  await client.query(stream, { [lon]: [-180, 180], [lat]: [-90, 90] }, { limit: 1 }).catch(() => {});
}

/** @param own The fence's conditions beside those of `--filter`. */
function define(name: string, own: unknown[], meta: unknown, flags: FenceFlags): FenceDefinition {
  const { to, detect, dwell, idle, margin, ignore, lift } = flags;
  const conditions = [...own, ...(flags.filter ?? [])];
  return {
    name,
    filter: conditions.length === 1 ? conditions[0] : { $and: conditions },
    to,
    detect,
    dwell: dwell && dwell / 1000,
    idle: idle && idle / 1000,
    margin,
    ignore: ignore?.length === 1 ? ignore[0] : ignore,
    meta,
    lift,
  };
}

function changes(text: string, given: string[] = []): string[] {
  const names = text.split(',').map((name) => name.trim());
  if (names.every((name) => CHANGES.includes(name))) return [...given, ...names];
  throw new InvalidArgumentError(`Expected some of ${CHANGES.join(', ')}, separated by commas.`);
}

function jsonObject(text: string): Record<string, unknown> {
  let value: unknown;
  try {
    value = parseJson(text);
  } catch (error) {
    throw new InvalidArgumentError(`It is not JSON: ${(error as Error).message}`);
  }
  if (isRecord(value)) return value;
  throw new InvalidArgumentError('Expected a JSON object.');
}
