import { describe, expect, test } from 'vitest';
import { delaunayNeighbors } from '../../src/overlay/geometry.js';
import { broadcastTargets, byDistance, nextHop } from '../../src/overlay/greedy.js';
import { isPeer, type Peer, type Point, pointFor } from '../../src/overlay/peer.js';
import { accuracy, delaunayGraph } from '../sim/delaunay-oracle.js';
import { seeded } from '../sim/random.js';
import { SHAPES } from './scenarios.js';

const peerAt = (point: Point, id = `${pointFor(`${point}`)[0]}`): Peer => ({
  id,
  incarnation: 1,
  url: 'ws://a',
  position: point,
  point,
});
const distinct = (points: Point[]) => [...new Map(points.map((point) => [`${point}`, point])).values()];

function pointSets(): Point[][] {
  const random = seeded(1);
  const cell = () => Math.floor(random() * 6);
  const draw = (point: () => Point) => Array.from({ length: 1 + Math.floor(random() * 24) }, point);
  return [
    ...Object.values(SHAPES).map((shape) => shape(36)),
    ...Array.from({ length: 40 }, () => draw(() => [cell(), cell()])),
    ...Array.from({ length: 10 }, () => draw(() => [cell() * 0.1 + 100, cell() * 0.1])),
    ...Array.from({ length: 10 }, () => draw(() => pointFor(`${random()}`))),
  ].map(distinct);
}

const meshes = pointSets().map((points) => {
  const peers = points.map((point) => peerAt(point));
  const graph = delaunayGraph(peers);
  return { peers, neighborsOf: (peer: Peer) => peers.filter(({ id }) => graph.get(peer.id)?.has(id)) };
});

describe('the oracle', () => {
  const square = [peerAt([0, 0], 'a'), peerAt([1, 0], 'b'), peerAt([1, 1], 'c'), peerAt([0, 1], 'd')];

  test('gives a square no diagonal, and a kite the short one', () => {
    expect(delaunayGraph(square).get('a')).toEqual(new Set(['b', 'd']));
    const kite = square.with(2, peerAt([1 - 2 ** -53, 1], 'c'));
    expect(delaunayGraph(kite).get('a')).toEqual(new Set(['b', 'c', 'd']));
  });

  test('takes wrong entries from correct ones (Lee and Lam §3.5)', () => {
    expect(
      accuracy(square.map((self) => ({ self, neighbors: square.filter((other) => other !== self) }))),
    ).toBe(0.5);
  });
});

test('local neighbours are those of the global triangulation', () => {
  for (const { peers, neighborsOf } of meshes) {
    for (const peer of peers)
      expect(new Set(delaunayNeighbors(peer.point, peers))).toEqual(new Set(neighborsOf(peer)));
  }
});

test('greedy routing ends at one and the same broker from everywhere, also on ties (theorem 1)', () => {
  const targets: Point[] = [
    [0, 0],
    [2, 2],
    [2.5, 2.5],
    [1.5, 3],
    [6, 6],
    [0.25, 0.125],
    [100.25, 0.25],
    [-50, 80],
  ];
  for (const { peers, neighborsOf } of meshes) {
    for (const target of targets) {
      const ends = peers.filter((peer) => !nextHop(peer, neighborsOf(peer), target));
      expect(ends).toEqual(peers.toSorted(byDistance(target)).slice(0, 1));
      const distances = peers.map(({ point }) => Math.hypot(point[0] - target[0], point[1] - target[1]));
      expect(distances[peers.indexOf(ends[0])]).toBeCloseTo(Math.min(...distances), 9);
    }
  }
});

test('distances that round to the same number are still told apart', () => {
  const [near, far] = [peerAt([100, 1e-9]), peerAt([100, -2e-9])];
  expect([far, near].sort(byDistance([0, 0]))).toEqual([near, far]);
});

test('a broadcast goes to every neighbour whose next hop is the sender (theorem 2)', () => {
  for (const { peers, neighborsOf } of meshes) {
    for (const self of peers) {
      const plain = neighborsOf(self);
      const informed = plain.map((peer) => ({
        ...peer,
        mutual: neighborsOf(peer)
          .filter((other) => plain.includes(other))
          .map(({ point }) => point),
      }));
      for (const { point: origin } of peers.slice(0, 6)) {
        const children = plain.filter((peer) => nextHop(peer, neighborsOf(peer), origin) === self);
        for (const neighbors of [plain, informed]) {
          const targets = broadcastTargets(self, neighbors, origin).map(({ id }) => id);
          expect(children.filter(({ id }) => !targets.includes(id))).toEqual([]);
        }
      }
    }
  }
});

test('similar names hash evenly over the plane', () => {
  const cells = new Array(64).fill(0);
  for (let i = 0; i < 32_000; i++) {
    const [x, y] = pointFor(`vehicle-${i}`);
    cells[Math.floor((x + 180) / 45) * 8 + Math.floor((y + 90) / 22.5)]++;
  }
  expect(cells).toHaveLength(64);
  expect(Math.min(...cells)).toBeGreaterThan(400);
  expect(Math.max(...cells)).toBeLessThan(600);
});

test('isPeer refuses what is not a whole peer', () => {
  const peer = peerAt([1, 2]);
  expect(isPeer(peer)).toBe(true);
  const faults = [
    { id: '' },
    { url: 7 },
    { incarnation: '1' },
    { point: [Number.NaN, 0] },
    { position: [1] },
  ];
  expect([null, 'a', ...faults.map((fault) => ({ ...peer, ...fault }))].filter(isPeer)).toEqual([]);
});
