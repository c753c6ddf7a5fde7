import { expect, test } from 'vitest';
import { SEPARATION } from '../../src/overlay/peer.js';
import { corruptOverlay, repairOf } from './corrupt.js';
import { broadcast, churn, SHAPES, startAt, startRing } from './scenarios.js';
import { World } from './world.js';

function expectCorrect(world: World) {
  expect(world.converge()).toBeLessThan(30_000);
  world.clock.run(500);
  expect(world.accuracy()).toBe(1);
  expect(broadcast(world, 20)).toMatchObject({ unreached: 0, childrenLeftOut: 0 });
  expect(world.errors).toEqual([]);
}

test('the ring scenario converges, and GRPB repeats little (Lee and Lam §3.5, §2.2)', () => {
  const world = new World(1);
  startRing(world, 200);
  expectCorrect(world);
  expect(broadcast(world, 50).duplicates).toBeLessThan(0.1);
});

test.each(['leave', 'crash', 'vanish'] as const)(
  'converges after brokers join and %s (§4.2, §4.3)',
  (how) => {
    const world = new World(2);
    world.addMany(40);
    world.converge();
    churn(world, 25, how);
    expectCorrect(world);
  },
);

test.each(Object.keys(SHAPES))('converges on: %s', (shape) => {
  const world = new World(3);
  startAt(world, SHAPES[shape](27));
  expectCorrect(world);
  for (const how of ['leave', 'crash', 'vanish'] as const) world.remove(world.nodes[5], how);
  expectCorrect(world);
});

test('brokers that start at once from one address keep nothing but their neighbours', () => {
  const world = new World(4);
  world.addMany(150);
  expectCorrect(world);
  for (const { mesh } of world.nodes) expect(repairOf(mesh).candidates.size).toBe(mesh.neighbors.length);
});

test('a broker has its true neighbours, and they have it, the moment it has joined (theorem 5)', () => {
  const world = new World(5);
  for (let i = 0; i < 30; i++) {
    const { mesh } = world.add();
    expect(world.clock.runUntil(() => mesh.joined, 1000)).toBe(true);
    expect(world.accuracy()).toBe(1);
    world.clock.run(100);
  }
});

test('equal positions are separated only while they are shared', () => {
  const world = new World(6);
  const [first, second, other] = (
    [
      [5, 5],
      [5, 5],
      [9, 9],
    ] as const
  ).map((position) => world.add({ position }));
  expectCorrect(world);
  for (const { mesh } of [first, second]) {
    const shift = Math.hypot(mesh.self.point[0] - 5, mesh.self.point[1] - 5);
    expect(shift).toBeGreaterThan(0);
    expect(shift).toBeLessThanOrEqual(SEPARATION);
    expect(mesh.self.position).toEqual([5, 5]);
  }
  expect(other.mesh.self.point).toEqual([9, 9]);
  world.remove(second, 'leave');
  world.clock.run(10_000);
  expect(first.mesh.self.point).toEqual([5, 5]);
  expect(other.mesh.neighbors.map(({ point }) => point)).toEqual([[5, 5]]);
});

test.each([1, 2, 3, 4, 5, 6, 7, 8])('converges after random faults of every kind (seed %i)', (seed) => {
  const world = new World(seed, { delay: [1, 60] });
  const { random, network } = world;
  const place = () =>
    seed % 2 ? undefined : ([Math.floor(random() * 5), Math.floor(random() * 3)] as const);
  const founder = world.add({ position: place() });
  for (let i = 0; i < 14; i++) world.add({ position: place() });
  const restart = (how: 'leave' | 'crash' | 'vanish') => {
    const node = world.pick();
    const { id, position } = node.mesh.self;
    world.remove(node, how);
    world.add({ url: node.url, join: node.join, position, ...(random() < 0.5 && { id }) });
  };
  const faults = [
    () => restart('leave'),
    () => restart('crash'),
    () => restart('vanish'),
    () => world.add({ join: [founder.url], position: place() }),
    () => world.pick().host.pause(random() * 8000),
    () => network.partition(world.nodes.filter(() => random() < 0.4).map(({ host }) => host)),
    () => network.block(world.pick().host, world.pick().host),
    () => network.dropConnections(world.pick().host),
    () => network.heal(),
    () => corruptOverlay(world.pick().mesh, random),
  ];
  for (let step = 0; step < 30; step++) {
    faults[Math.floor(random() * faults.length)]();
    world.clock.run(random() * 1500);
  }
  network.heal();
  world.clock.run(8000);
  expectCorrect(world);
});
