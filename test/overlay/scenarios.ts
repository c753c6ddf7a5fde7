import { broadcastTargets, nextHop } from '../../src/overlay/greedy.js';
import type { Point } from '../../src/overlay/peer.js';
import { repairOf } from './corrupt.js';
import type { World } from './world.js';

const times = (count: number, point: (i: number) => Point) =>
  Array.from({ length: count }, (_, i) => point(i));

/** The 108 points with integer coordinates on the circle of radius 1105, scaled exactly. */
function exactCircle(): Point[] {
  const points: Point[] = [];
  for (let x = -1105; x <= 1105; x++) {
    const y = Math.sqrt(1105 ** 2 - x ** 2);
    if (Number.isInteger(y)) for (const end of new Set([y, -y])) points.push([x / 16, end / 16]);
  }
  return points;
}

function grid(count: number, step: number): Point[] {
  const side = Math.ceil(Math.sqrt(count));
  return times(count, (i) => [(i % side) * step, Math.floor(i / side) * step]);
}

/** Positions that are not in general position, for up to `count` brokers. */
export const SHAPES: Record<string, (count: number) => Point[]> = {
  grid: (count) => grid(count, 4),
  'grid of tenths': (count) => grid(count, 0.1),
  'exact circle': (count) => exactCircle().slice(0, count),
  'circle and centre': (count) => [[0, 0], ...exactCircle().slice(0, count - 1)],
  'rounded circle': (count) =>
    times(count, (i) => [50 * Math.cos((2 * Math.PI * i) / count), 50 * Math.sin((2 * Math.PI * i) / count)]),
  line: (count) => times(count, (i) => [i / 2, i / 4]),
  'upright line': (count) => times(count, (i) => [7, i / 4]),
  'rounded line': (count) => times(count, (i) => [i * 0.1, i * 0.3]),
  'one position': (count) => times(count, () => [180, -90]),
  'grid of triplets': (count) => [0, 1, 2].flatMap(() => grid(Math.floor(count / 3), 4)),
};

/** Starts a broker at each position at once, in random order. */
export function startAt(world: World, positions: readonly Point[]): void {
  const shuffled = positions.map((position) => ({ position, rank: world.random() }));
  for (const { position } of shuffled.sort((a, b) => a.rank - b.rank)) world.add({ position });
}

/** Lee and Lam §3.5: each broker knows only the one before it, and has no join address to fall back on. */
export function startRing(world: World, count: number): void {
  const nodes = Array.from({ length: count }, () => world.add({ join: [] }));
  for (let i = 1; i < count; i++) repairOf(nodes[i].mesh).consider(nodes[i - 1].mesh.self);
}

/** Lee and Lam §4.2 and §4.3: on average, one broker joins and one goes every second. */
export function churn(world: World, seconds: number, how: 'leave' | 'crash' | 'vanish'): void {
  for (let step = 0; step < seconds * 10; step++) {
    if (world.random() < 0.1) world.add({ join: [world.pick().url] });
    const victim = world.pick();
    // A broker whose only join address dies before it has joined can never find the mesh.
    const isAwaited = world.nodes.some(({ mesh, join }) => !mesh.joined && join.includes(victim.url));
    if (world.random() < 0.1 && !isAwaited) world.remove(victim, how);
    world.clock.run(100);
  }
}

/** Broadcasts by GRPB from each of the first `sources` brokers. Duplicates are a share of the brokers. */
export function broadcast(world: World, sources: number) {
  const meshes = new Map(world.nodes.map(({ mesh }) => [mesh.self.id, mesh]));
  const origins = [...meshes.values()].slice(0, sources);
  const totals = { unreached: 0, childrenLeftOut: 0, duplicates: 0 };
  for (const source of origins) {
    const origin = source.self.point;
    const reached = new Set([source]);
    for (const { self, neighbors } of reached) {
      const targets = broadcastTargets(self, neighbors, origin);
      for (const neighbor of neighbors) {
        const mesh = meshes.get(neighbor.id);
        if (!mesh) throw new Error(`${neighbor.id} is a neighbour but is not running.`);
        if (!targets.includes(neighbor)) {
          if (nextHop(mesh.self, mesh.neighbors, origin)?.id === self.id) totals.childrenLeftOut++;
        } else if (reached.has(mesh)) totals.duplicates++;
        else reached.add(mesh);
      }
    }
    totals.unreached += meshes.size - reached.size;
  }
  return { ...totals, duplicates: totals.duplicates / origins.length / meshes.size };
}
