/** Reads the features of a GeoJSON file as the names, shapes and `meta` of fences. */

import { readAttribute } from '../filter/attribute.js';
import { FILTER_LIMITS } from '../filter/limits.js';
import { type FilterObject, type Geofence, parseFilter } from '../filter/parse.js';
import { type InputFile, readEvents } from '../input/read-events.js';
import { excerpt, InputError, type InputEvent } from '../input/reading.js';
import { isRecord } from '../protocol/values.js';

/** They are all held, so that a fault anywhere in the file is found before any is stored. */
const MAX_FEATURES = 250_000;

export interface FeatureOptions {
  /** The property that names a fence, in place of the feature's id. */
  nameFrom?: string;
  /** In metres, for points and lines. */
  radius?: number;
  /** Features with one name make one fence. */
  combine?: boolean;
  edges?: 'straight' | 'short';
  /** The attributes that hold a value's position. */
  lon?: string;
  lat?: string;
}

export interface FeatureFence {
  name: string;
  /** Alternatives. */
  shapes: FilterObject[];
  properties: Record<string, unknown>;
  /** The number of its first feature in the file, from 1. */
  feature: number;
}

/** `skipped` counts the features whose geometry is null or empty. */
export async function readFeatures(
  input: InputFile,
  options: FeatureOptions,
): Promise<{ fences: FeatureFence[]; skipped: number }> {
  const fences = new Map<string, FeatureFence>();
  let count = 0;
  let skipped = 0;
  const take = ({ event }: InputEvent): void => {
    if (count > MAX_FEATURES) throw new Error(`a file may have ${MAX_FEATURES} features`);
    if (event.type !== 'Feature') throw new Error('it is not a GeoJSON Feature');
    const shapes = shapesOf(event.geometry, options, 0).map(($within) => ({ $within }));
    if (shapes.length === 0) {
      skipped++;
      return;
    }
    parseFilter(shapes);
    const properties = isRecord(event.properties) ? event.properties : {};
    const name = nameOf(event.id, properties, options.nameFrom);
    const earlier = fences.get(name);
    if (earlier === undefined) fences.set(name, { name, shapes, properties, feature: count });
    else if (options.combine) earlier.shapes.push(...shapes);
    else
      throw new Error(
        `feature ${earlier.feature} is named ${excerpt(name)} too. Pass --name-from with another property, or --combine to make one fence of both`,
      );
  };
  try {
    // The notes are about events, whose attributes filters compare. Without them, no encoding may be guessed.
    for await (const entries of readEvents(input, { format: 'json', encoding: 'utf-8' }, () => {})) {
      for (const entry of entries) {
        if (entry instanceof InputError) throw entry;
        count++;
        try {
          take(entry);
        } catch (error) {
          throw new InputError(entry.line, `feature ${count}: ${(error as Error).message}`);
        }
      }
    }
  } catch (error) {
    throw error instanceof InputError ? new Error(`${input.name}: ${error.message}`) : error;
  }
  if (fences.size === 0) throw new Error(`${input.name}: there is no feature with a geometry in it`);
  return { fences: [...fences.values()], skipped };
}

function nameOf(id: unknown, properties: Record<string, unknown>, property: string | undefined): string {
  const name = property === undefined ? id : readAttribute(properties, property);
  if (['string', 'number', 'bigint'].includes(typeof name) && name !== '') return String(name);
  const known = Object.keys(properties).slice(0, 10).map(excerpt).join(', ') || 'none';
  const fault =
    property === undefined
      ? 'it has no id to name its fence. Pass --name-from PROPERTY'
      : `it has no text or number in the property ${excerpt(property)}`;
  throw new Error(`${fault}. Its properties are: ${known}`);
}

/** The filter's parser judges the coordinates. */
function shapesOf(geometry: unknown, options: FeatureOptions, depth: number): Geofence[] {
  if (geometry === null) return [];
  if (!isRecord(geometry)) throw new Error('it has no geometry');
  const { type, coordinates, geometries } = geometry;
  const { radius: metres, edges, lon, lat } = options;
  if (type === 'GeometryCollection' && Array.isArray(geometries) && depth < FILTER_LIMITS.nesting)
    return geometries.flatMap((member) => shapesOf(member, options, depth + 1));
  if (!Array.isArray(coordinates) || !/^(Multi)?(Point|LineString|Polygon)$/.test(String(type)))
    throw new Error('its geometry is not GeoJSON');
  if (coordinates.length === 0) return [];
  const bare = { type, coordinates };
  if (type === 'Polygon' || type === 'MultiPolygon') return [{ polygon: bare, edges, lon, lat }];
  if (metres === undefined) throw new Error(`a ${type} has no area. Pass --radius METRES`);
  if (type === 'LineString' || type === 'MultiLineString') return [{ line: bare, metres, edges, lon, lat }];
  return (type === 'Point' ? [coordinates] : coordinates).map((circle) => ({ circle, metres, lon, lat }));
}
