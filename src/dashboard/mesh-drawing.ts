/** Draws brokers where they are, their links, and one tree on top. */

import type { BrokerSurvey } from '../broker/broker.js';
import { svg } from './elements.js';
import { compactNumber, shortened } from './format.js';

/** A link of a tree, with its events per second. */
export interface TreeEdge {
  parent: string;
  child: string;
  rate: number;
  /** Those that the child neither delivered nor passed on. */
  wasted: number;
}

export interface MeshPicture {
  brokers: BrokerSurvey[];
  self: string;
  origin?: string;
  edges: TreeEdge[];
}

/** Beyond this many brokers, labels would cover each other, and are left to tooltips. */
const MAX_LABELLED = 30;
/** Roughly, in pixels. */
const LETTER = { width: 7.5, height: 14 };

/** Each link between two surveyed brokers, once. */
export function linksOf(brokers: BrokerSurvey[]): [string, string][] {
  const known = new Set(brokers.map(({ id }) => id));
  const links = new Map<string, [string, string]>();
  for (const { id, neighbors } of brokers) {
    for (const other of neighbors) if (known.has(other)) links.set([id, other].sort().join(' '), [id, other]);
  }
  return [...links.values()];
}

export function drawMesh(surface: SVGElement, { brokers, self, origin, edges }: MeshPicture): void {
  const points = layOut(brokers, surface.clientWidth, surface.clientHeight);
  const at = (id: string): ScreenPoint => points.get(id) ?? [0, 0];
  const labelled = brokers.length <= MAX_LABELLED;
  const radius = labelled ? 9 : 4;
  const drawn = edges.filter(({ parent }) => points.has(parent));
  const busiest = Math.max(1, ...drawn.map(({ rate }) => rate));
  const shapes = [
    ...linksOf(brokers).map(([a, b]) => line(at(a), at(b), { class: 'link' })),
    ...drawn.map((edge) => drawEdge(edge, at(edge.parent), at(edge.child), radius, busiest)),
    ...brokers.map(({ id, url, position }) => {
      const [cx, cy] = at(id);
      const kind = `broker${id === self ? ' self' : ''}${id === origin ? ' origin' : ''}`;
      const where = position.map((degrees) => degrees.toFixed(2)).join(', ');
      return svg('circle', { class: kind, cx, cy, r: radius }, svg('title', {}, `${id}\n${url}\n${where}`));
    }),
  ];
  const labels = [
    ...brokers.map(({ id, neighbors }) => {
      const angle = widestGap(at(id), neighbors.filter((other) => points.has(other)).map(at));
      return label('name', shortened(id, 18) + (id === self ? ' (here)' : ''), at(id), angle, radius + 5);
    }),
    ...drawn.flatMap((edge) => labelEdge(edge, at(edge.parent), at(edge.child))),
  ];
  surface.replaceChildren(...shapes, ...(labelled ? labels : []));
  if (labelled) for (const text of labels) keepInside(text, surface.clientWidth);
}

function line(
  [x1, y1]: ScreenPoint,
  [x2, y2]: ScreenPoint,
  attributes: Record<string, string | number>,
): SVGElement {
  return svg('line', { x1, y1, x2, y2, ...attributes });
}

function drawEdge(
  edge: TreeEdge,
  from: ScreenPoint,
  to: ScreenPoint,
  radius: number,
  busiest: number,
): SVGElement {
  const { parent, child, rate, wasted } = edge;
  const angle = angleOf(from, to);
  const before = (by: number): ScreenPoint => [to[0] - by * Math.cos(angle), to[1] - by * Math.sin(angle)];
  const head = radius * 1.4;
  const kind = rate === 0 ? 'idle' : wasted > 0 ? 'dead' : 'busy';
  return svg(
    'g',
    { class: `branch ${kind}` },
    svg(
      'title',
      {},
      `${parent} to ${child}: ${compactNumber(rate)} events/s, of which ${compactNumber(wasted)} are dead ends`,
    ),
    line(from, before(radius + head), { 'stroke-width': 1.5 + (radius / 3) * Math.sqrt(rate / busiest) }),
    svg('path', {
      d: `M0 0L${-head} ${head / 2}V${-head / 2}Z`,
      transform: `translate(${before(radius + 2).join(' ')}) rotate(${(angle * 180) / Math.PI})`,
    }),
  );
}

function labelEdge({ rate, wasted }: TreeEdge, from: ScreenPoint, to: ScreenPoint): SVGElement[] {
  if (rate === 0) return [];
  const middle: ScreenPoint = [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];
  const left = angleOf(from, to) - Math.PI / 2;
  const labels = [label('rate', `${compactNumber(rate)}/s`, middle, left, 5)];
  if (wasted > 0)
    labels.push(label('rate dead', `${compactNumber(wasted)}/s dead ends`, middle, left + Math.PI, 5));
  return labels;
}

/** Text whose near edge lies `gap` pixels from a point, in the direction of `angle`. */
function label(kind: string, text: string, [x, y]: ScreenPoint, angle: number, gap: number): SVGElement {
  const halfWidth = (text.length * LETTER.width) / 2;
  const [dx, dy] = [Math.cos(angle) * (gap + halfWidth), Math.sin(angle) * (gap + LETTER.height / 2)];
  return svg('text', { class: kind, x: x + dx, y: y + dy }, text);
}

/** On a narrow surface, a label beside the outermost broker would be cut off. */
function keepInside(text: SVGElement, width: number): void {
  const half = (text as SVGTextElement).getComputedTextLength() / 2 + 4;
  const x = Number(text.getAttribute('x'));
  const inside = Math.max(half, Math.min(x, width - half));
  text.setAttribute('x', String(inside));
  // Moved sideways, it would cover its broker.
  if (inside !== x) text.setAttribute('dy', String(-LETTER.height));
}

/** The direction from a broker that is furthest from all its links. */
function widestGap(point: ScreenPoint, others: ScreenPoint[]): number {
  const angles = others.map((other) => angleOf(point, other)).sort((a, b) => a - b);
  const gaps = angles.map((angle, i) => (angles[i + 1] ?? angles[0] + 2 * Math.PI) - angle);
  const widest = gaps.indexOf(Math.max(...gaps));
  return widest < 0 ? Math.PI / 2 : angles[widest] + gaps[widest] / 2;
}

function angleOf(from: ScreenPoint, to: ScreenPoint): number {
  return Math.atan2(to[1] - from[1], to[0] - from[0]);
}

type ScreenPoint = [x: number, y: number];

/** Room for labels beside and above, as a fraction of the surface. */
const MARGINS = [0.17, 0.1];
/** Brokers at one site are drawn this far apart, in pixels, where there is room. */
const MIN_SPACING = 70;
const SPACING_ROUNDS = 30;
/** Pushing them apart takes quadratic time, and a larger mesh leaves no room for it anyway. */
const MAX_SPACED = 60;
const GOLDEN_ANGLE = Math.PI * (3 - Math.sqrt(5));

/**
 * Where to draw each broker. Real sites lie in a narrow band of latitude, so each axis is stretched
 * by itself to fill the surface. Stretching adds no crossing of links.
 */
function layOut(brokers: readonly BrokerSurvey[], width: number, height: number): Map<string, ScreenPoint> {
  const ordered = brokers.toSorted((a, b) => (a.id < b.id ? -1 : 1));
  const points = ordered.map(({ position: [x, y] }): ScreenPoint => [x, -y]);
  stretch(points, [width, height]);
  if (points.length <= MAX_SPACED) {
    const room = Math.min(MIN_SPACING, Math.sqrt((width * height) / points.length) / 2);
    for (let round = 0; round < SPACING_ROUNDS; round++) pushApart(points, room);
    stretch(points, [width, height]);
  }
  return new Map(ordered.map(({ id }, i) => [id, points[i]]));
}

function stretch(points: ScreenPoint[], sizes: number[]): void {
  sizes.forEach((size, axis) => {
    const values = points.map((point) => point[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    for (const point of points) {
      const fraction = high > low ? (point[axis] - low) / (high - low) : 0.5;
      point[axis] = size * (MARGINS[axis] + fraction * (1 - 2 * MARGINS[axis]));
    }
  });
}

function pushApart(points: ScreenPoint[], room: number): void {
  points.forEach((a, i) => {
    points.slice(0, i).forEach((b, j) => {
      const apart = Math.hypot(a[0] - b[0], a[1] - b[1]);
      if (apart >= room) return;
      const angle = apart > 0 ? angleOf(b, a) : (i + j) * GOLDEN_ANGLE;
      [Math.cos(angle), Math.sin(angle)].forEach((part, axis) => {
        a[axis] += (part * (room - apart)) / 2;
        b[axis] -= (part * (room - apart)) / 2;
      });
    });
  });
}
