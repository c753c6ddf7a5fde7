/** A small tree under changing filters, against the list of what was published. */

import { expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { blockOf, draftOf, forSeeds, numbered, range, World } from '../log/world.js';

/** The source is first. The fourth has two neighbours nearer to the source, so it can change parents. */
const POINTS = [
  [0, 0],
  [10, 0],
  [12, 8],
  [20, 2],
  [30, 2],
];
const LINKS = [
  [0, 1],
  [0, 2],
  [1, 3],
  [2, 3],
  [3, 4],
];

function tree(world: World, timers = {}) {
  const published = [];
  const nodes = POINTS.map((at) =>
    Object.assign(world.broker({ at, timers }), { active: new Set(), segments: [] }),
  );
  for (const [a, b] of LINKS) world.link(nodes[a], nodes[b]);
  for (const node of nodes) {
    node.fanouts.offer = (_info, { from, to, batch }) =>
      node.segments.push({ from, to, got: numbered(batch).map(({ seq }) => seq), active: [...node.active] });
  }
  const source = nodes[0].sources.open('s', '');
  const publish = (xs: number[], rest = {}) => {
    published.push(...xs);
    nodes[0].sources.append(
      source,
      draftOf(
        xs.map((x) => ({ x })),
        rest,
      ),
    );
  };
  const subscribe = (node, x: number) => {
    const subscription = { x, filter: parseFilter({ x: [x - 0.25, x + 0.25] }) };
    node.trees.interest('s').add(subscription);
    node.trees.interest('s').whenActive(() => node.active.add(subscription));
  };
  const unsubscribe = (node, subscription) => {
    node.active.delete(subscription);
    node.trees.interest('s').remove(subscription);
  };
  const churn = (fault = () => {}) => {
    for (const _ of range(250)) {
      const node = world.pick(nodes.slice(1));
      if (world.chance(0.2)) subscribe(node, world.int(12));
      if (node.active.size > 1 && world.chance(0.5)) unsubscribe(node, world.pick([...node.active]));
      publish(range(1 + world.int(3)).map(() => world.int(12)));
      fault();
      world.clock.run(world.int(12));
    }
  };
  /** Events that a segment covers and lacks, though a filter that was active on its arrival matches them. */
  const omissions = () =>
    nodes.flatMap(({ id, segments }) =>
      segments.flatMap(({ from, to, got, active }) =>
        range(to - from, from + 1)
          .filter((seq) => !got.includes(seq) && active.some(({ x }) => x === published[seq - 1]))
          .map((seq) => `${id} lacks ${seq} in (${from}, ${to}]`),
      ),
    );
  /** Once all is quiet, each broker gets just what it and those below it want. */
  const expectExactPruning = () => {
    world.clock.run(8000);
    for (const node of nodes) node.segments.length = 0;
    publish(range(12));
    world.clock.run(2000);
    for (const [at, subtree] of [
      [1, [1, 3, 4]],
      [2, [2]],
      [3, [3, 4]],
      [4, [4]],
    ]) {
      const wanted = range(12).filter((x) =>
        subtree.some((i) => [...nodes[i].active].some((s) => s.x === x)),
      );
      expect(nodes[at].segments.flatMap(({ got }) => got.map((seq) => published[seq - 1]))).toEqual(wanted);
      expect(nodes[at].segments.at(-1).to).toBe(published.length);
    }
  };
  return { nodes, source, published, publish, subscribe, churn, omissions, expectExactPruning };
}

it('covers every sequence number with no hole, and omits nothing that an active filter matches', () =>
  forSeeds(8, (world) => {
    world.maxDelay = 30;
    const { nodes, churn, omissions, published, expectExactPruning } = tree(world);
    world.clock.run(500);
    churn();
    world.clock.run(2000);
    expect(omissions()).toEqual([]);
    for (const { segments } of nodes) {
      expect([...segments.map(({ from }) => from), published.length]).toEqual([
        0,
        ...segments.map(({ to }) => to),
      ]);
    }
    expectExactPruning();
  }));

it('does not trust a segment pruned by an older summary when a filter became active unacknowledged', () =>
  forSeeds(8, (world) => {
    world.maxDelay = 60;
    const { churn, omissions, expectExactPruning } = tree(world, { activation: 10, repair: 20 });
    churn();
    expect(omissions()).toEqual([]);
    expectExactPruning();
  }));

it('turns lost messages, full links and changes of parent into holes, never into omissions', () =>
  forSeeds(12, (world) => {
    world.maxDelay = 30;
    const { nodes, churn, omissions, expectExactPruning } = tree(world, { activation: 100, repair: 50 });
    world.clock.run(500);
    world.loses = ({ t }) => ['batch', 'progress', 'report', 'resend'].includes(t) && world.chance(0.08);
    world.backlog = () => (world.chance(0.05) ? 1e9 : 0);
    let linked = true;
    const toggle = () => {
      world[linked ? 'unlink' : 'link'](nodes[1], nodes[3]);
      linked = !linked;
    };
    churn(() => world.chance(0.03) && toggle());
    world.loses = () => false;
    world.backlog = () => 0;
    if (!linked) toggle();
    world.clock.run(500);
    expect(omissions()).toEqual([]);
    expectExactPruning();
  }));

it('routes a keyed event also by the value that it replaces, and no event beyond its radius', () => {
  const world = new World();
  const { nodes, publish, subscribe } = tree(world);
  for (const node of nodes.slice(3)) subscribe(node, 1);
  world.clock.run(500);
  const previous = blockOf([{ x: 1 }, { x: 2 }]);
  publish([5, 5], {
    keyed: { attribute: 'k', keys: ['a', 'b'], versions: [1, 1], numbers: [1, 2], previous },
  });
  publish([1], { radius: 25 });
  world.clock.run(500);
  expect(nodes.slice(3).map(({ segments }) => segments.flatMap(({ got }) => got))).toEqual([[1, 3], [1]]);
});

it('holds a new source back until its whole tree has reported', () =>
  forSeeds(8, (world) => {
    world.maxDelay = 40;
    const { nodes, source, publish, subscribe } = tree(world);
    subscribe(nodes[4], 1);
    expect(world.clock.runUntil(() => source.accepting, 2000)).toBe(true);
    publish([1]);
    world.clock.run(500);
    expect(nodes[4].segments.flatMap(({ got }) => got)).toEqual([1]);
  }));

it('slows the source for a busy link far down the tree, for at most `busyLink`', () => {
  const world = new World();
  const { nodes, source, publish, subscribe } = tree(world);
  subscribe(nodes[4], 1);
  world.clock.run(500);
  world.backlog = (_from, to) => (to === nodes[4].id ? 2 * nodes[3].context.limits.linkBytes : 0);
  const accepting = [100, 1500, 1000].map((ms) => {
    publish([1]);
    world.clock.run(ms);
    return source.accepting;
  });
  expect(accepting).toEqual([false, false, true]);
});

it('ignores a former parent that goes on sending by an old summary', () => {
  const world = new World();
  const { nodes, publish, subscribe, omissions } = tree(world);
  world.unlink(nodes[1], nodes[3]);
  subscribe(nodes[3], 1);
  world.clock.run(500);
  world.loses = ({ t }, _from, to) => t === 'report' && to === nodes[2].id;
  world.link(nodes[1], nodes[3]);
  subscribe(nodes[3], 2);
  world.clock.run(500);
  publish([1, 2]);
  world.clock.run(500);
  expect([nodes[3].segments.flatMap(({ got }) => got), omissions()]).toEqual([[1, 2], []]);
});

it('carries a report that is too long for one message', () => {
  const world = new World();
  const { nodes, publish } = tree(world);
  const bound = (name: string, i: number) => [name, [i + 0.1, i + 0.2]];
  for (const i of range(600)) {
    const wide = Object.fromEntries(range(15).map((axis) => bound(`${i}-${axis}-`.padEnd(120, 'a'), i)));
    nodes[2].trees.interest('s').add({ filter: parseFilter(wide) });
  }
  nodes[2].trees.interest('s').add({ filter: parseFilter({ x: 1 }) });
  let pieces = 0;
  world.loses = ({ more }) => {
    pieces += Number(more === true);
    return false;
  };
  world.clock.run(500);
  publish([0, 1]);
  world.clock.run(500);
  expect([pieces, nodes[2].segments.flatMap(({ got }) => got)]).toEqual([1, [2]]);
});
