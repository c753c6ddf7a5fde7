import { hashText } from '../core/hash.js';

export type Point = readonly [number, number];

/** A broker as the others know it. */
export interface Peer {
  id: string;
  /** Tells processes with the same id apart. Its order means nothing, since it comes from the time of day. */
  incarnation: number;
  url: string;
  /** As declared, or derived from the id. */
  position: Point;
  /** Used for geometry. Equals `position` unless another broker has the same position. */
  point: Point;
  /**
   * Only on the entries of `Mesh.neighbors`: the points of those of our neighbours that this one
   * reports as its neighbours too. It lets `broadcastTargets` leave out duplicates.
   */
  mutual?: readonly Point[];
}

/** The furthest that a broker's point lies from its position. */
export const SEPARATION = 1e-6;

/** The longest id or URL of a broker. */
const MAX_NAME_LENGTH = 2048;
/** Far beyond the plane's ±180, and far below where the predicates would overflow. */
const MAX_COORDINATE = 1e9;

const isName = (value: unknown): boolean =>
  typeof value === 'string' && value.length > 0 && value.length <= MAX_NAME_LENGTH;

const isCoordinate = (value: unknown): boolean =>
  typeof value === 'number' && Math.abs(value) <= MAX_COORDINATE;

const isPoint = (value: unknown): boolean =>
  Array.isArray(value) && value.length === 2 && isCoordinate(value[0]) && isCoordinate(value[1]);

export function isPeer(value: unknown): value is Peer {
  if (typeof value !== 'object' || value === null) return false;
  const { id, incarnation, url, position, point } = value as Record<string, unknown>;
  return isName(id) && Number.isFinite(incarnation) && isName(url) && isPoint(position) && isPoint(point);
}

export const samePoint = (a: Point, b: Point): boolean => a[0] === b[0] && a[1] === b[1];

export const sameProcess = (a: Peer, b: Peer): boolean => a.id === b.id && a.incarnation === b.incarnation;

export const processKey = ({ id, incarnation }: Peer): string => `${incarnation} ${id}`;

/** Hashes text to a point with x in ±180 and y in ±90. */
export function pointFor(text: string): Point {
  return [
    (hashText(text, 0x243f6a88) / 2 ** 32) * 360 - 180,
    (hashText(text, 0x13198a2e) / 2 ** 32) * 180 - 90,
  ];
}

/** Where a broker stands while it shares its position with another. */
export function separatedPoint({ id, position }: Peer): Point {
  const [x, y] = pointFor(id);
  return [position[0] + (x / 360) * SEPARATION, position[1] + (y / 180) * SEPARATION];
}
