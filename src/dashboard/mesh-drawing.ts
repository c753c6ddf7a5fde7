/** Draws brokers where they are, their links, and one tree on top. */

import type { BrokerSurvey } from '../broker/broker.js';
import { svg } from './elements.js';
import { brief, shortened } from './figures.js';

type Spot = readonly [number, number];

/** A link of a tree, with its events per second. */
export interface Branch {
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
  branches: Branch[];
}

const MARGIN = 64;
/** Beyond this many brokers, labels would cover each other, and are left to tooltips. */
const MAX_LABELLED = 30;

/** Each link between two surveyed brokers, once. */
export function linksOf(brokers: BrokerSurvey[]): [string, string][] {
  const known = new Set(brokers.map(({ id }) => id));
  const links = new Map<string, [string, string]>();
  for (const { id, neighbors } of brokers) {
    for (const other of neighbors) if (known.has(other)) links.set([id, other].sort().join(' '), [id, other]);
  }
  return [...links.values()];
}

export function drawMesh(stage: SVGElement, { brokers, self, origin, branches }: MeshPicture): void {
  const spots = place(brokers, stage.clientWidth, stage.clientHeight);
  const at = (id: string): Spot => spots.get(id) ?? [0, 0];
  const labelled = brokers.length <= MAX_LABELLED;
  const radius = labelled ? 9 : 4;
  const drawn = branches.filter(({ parent }) => spots.has(parent));
  const busiest = Math.max(1, ...drawn.map(({ rate }) => rate));
  const shapes = [
    ...linksOf(brokers).map(([a, b]) => line(at(a), at(b), { class: 'link' })),
    ...drawn.map((branch) => drawBranch(branch, at(branch.parent), at(branch.child), radius, busiest)),
    ...brokers.map(({ id, url, position }) => {
      const [cx, cy] = at(id);
      const kind = `broker${id === self ? ' self' : ''}${id === origin ? ' origin' : ''}`;
      const where = position.map((degrees) => degrees.toFixed(2)).join(', ');
      return svg('circle', { class: kind, cx, cy, r: radius }, svg('title', {}, `${id}\n${url}\n${where}`));
    }),
  ];
  const labels = [
    ...brokers.map(({ id }) => {
      const [x, y] = at(id);
      const offset = y < stage.clientHeight / 2 ? -17 : 26;
      return svg(
        'text',
        { class: 'name', x, y: y + offset },
        shortened(id, 18) + (id === self ? ' (here)' : ''),
      );
    }),
    ...drawn.flatMap((branch) => labelBranch(branch, at(branch.parent), at(branch.child))),
  ];
  stage.replaceChildren(...shapes, ...(labelled ? labels : []));
}

/** Both axes share one scale, because a stretched Delaunay graph no longer looks like one. */
function place(brokers: BrokerSurvey[], width: number, height: number): Map<string, Spot> {
  const [x, y] = [0, 1].map((axis) => {
    const values = brokers.map(({ position }) => position[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    return { middle: (low + high) / 2, span: Math.max(high - low, 1e-9) };
  });
  const scale = Math.min((width - 2 * MARGIN) / x.span, (height - 2 * MARGIN) / y.span);
  return new Map(
    brokers.map(({ id, position }) => [
      id,
      [width / 2 + (position[0] - x.middle) * scale, height / 2 - (position[1] - y.middle) * scale],
    ]),
  );
}

function line([x1, y1]: Spot, [x2, y2]: Spot, attributes: Record<string, string | number>): SVGElement {
  return svg('line', { x1, y1, x2, y2, ...attributes });
}

function drawBranch(branch: Branch, from: Spot, to: Spot, radius: number, busiest: number): SVGElement {
  const { parent, child, rate, wasted } = branch;
  const angle = Math.atan2(to[1] - from[1], to[0] - from[0]);
  const before = (by: number): Spot => [to[0] - by * Math.cos(angle), to[1] - by * Math.sin(angle)];
  const head = radius * 1.4;
  const kind = rate === 0 ? 'idle' : wasted > 0 ? 'dead' : 'busy';
  return svg(
    'g',
    { class: `branch ${kind}` },
    svg(
      'title',
      {},
      `${parent} to ${child}: ${brief(rate)} events/s, of which ${brief(wasted)} are dead ends`,
    ),
    line(from, before(radius + head), { 'stroke-width': 1.5 + (radius / 3) * Math.sqrt(rate / busiest) }),
    svg('path', {
      d: `M0 0L${-head} ${head / 2}V${-head / 2}Z`,
      transform: `translate(${before(radius + 2).join(' ')}) rotate(${(angle * 180) / Math.PI})`,
    }),
  );
}

function labelBranch({ rate, wasted }: Branch, from: Spot, to: Spot): SVGElement[] {
  if (rate === 0) return [];
  const [x, y] = [(from[0] + to[0]) / 2, (from[1] + to[1]) / 2];
  const labels = [svg('text', { class: 'rate', x, y: y - 8 }, `${brief(rate)}/s`)];
  if (wasted > 0)
    labels.push(svg('text', { class: 'rate dead', x, y: y + 16 }, `${brief(wasted)}/s dead ends`));
  return labels;
}
