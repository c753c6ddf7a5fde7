/** Every broker of a grid is a source, so trees share summaries and links. Checked against what was published. */

import { expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { draftOf, forSeeds, numbered, range, World } from '../log/world.js';

const SIDE = 3;
const VALUES = 20;

function grid(world: World, timers = {}) {
  const nodes = range(SIDE * SIDE).map((i) => {
    const at = [10 * (i % SIDE) + i / 10, 10 * Math.floor(i / SIDE) + (i * i) / 100];
    return Object.assign(world.broker({ at, timers }), { active: new Set(), got: [] });
  });
  const links = nodes.flatMap((node, i) =>
    [i % SIDE < SIDE - 1 && nodes[i + 1], nodes[i + SIDE]].flatMap((other) => (other ? [[node, other]] : [])),
  );
  for (const [a, b] of links) world.link(a, b);
  const published = new Map();
  const omissions = [];
  for (const node of nodes) {
    node.fanouts.offer = ({ id }, { from, to, batch }) => {
      const got = numbered(batch);
      node.got.push(...got.map(({ x }) => `${id} ${x}`));
      for (const seq of range(to - from, from + 1)) {
        const wanted = [...node.active].some(({ x }) => x === published.get(id)[seq - 1]);
        if (wanted && !got.some((event) => event.seq === seq))
          omissions.push(`${node.id} lacks ${id} ${seq}`);
      }
    };
  }
  // Two sources on one broker have the same tree.
  const sources = [...nodes, nodes[0]].map((node, i) => ({ node, source: node.sources.open('s', `p${i}`) }));
  for (const { source } of sources) published.set(source.id, []);
  const publish = ({ node, source }, xs: number[]) => {
    published.get(source.id).push(...xs);
    node.sources.append(source, draftOf(xs.map((x) => ({ x }))));
  };
  const subscribe = (node, x: number) => {
    const subscription = { x, filter: parseFilter({ x: [x - 0.25, x + 0.25] }) };
    node.trees.interest('s').add(subscription);
    node.trees.interest('s').whenActive(() => node.active.add(subscription));
  };
  const churn = (fault = () => {}) => {
    for (const _ of range(200)) {
      const node = world.pick(nodes);
      if (world.chance(0.3)) subscribe(node, world.int(VALUES));
      if (node.active.size > 1 && world.chance(0.5)) {
        const subscription = world.pick([...node.active]);
        node.active.delete(subscription);
        node.trees.interest('s').remove(subscription);
      }
      publish(
        world.pick(sources),
        range(3).map(() => world.int(VALUES)),
      );
      fault();
      world.clock.run(world.int(20));
    }
  };
  /** Once all is quiet, each broker gets from each source just what it and those below it want. */
  const expectExactPruning = () => {
    world.clock.run(12_000);
    for (const node of nodes) node.got.length = 0;
    for (const each of sources) publish(each, range(VALUES));
    world.clock.run(1000);
    const wants = (node, id: string, x: number) =>
      [...node.active].some((subscription) => subscription.x === x) ||
      nodes.some((child) => child.trees.trees.get(id).uplink?.parent.id === node.id && wants(child, id, x));
    for (const node of nodes) {
      const expected = sources.flatMap(({ node: origin, source: { id } }) =>
        range(VALUES).flatMap((x) => (origin === node || wants(node, id, x) ? `${id} ${x}` : [])),
      );
      expect(node.got.sort()).toEqual(expected.sort());
    }
  };
  return { nodes, links, sources, omissions, subscribe, churn, expectExactPruning };
}

it('omits nothing in any tree while filters change, links fail and messages are lost', () =>
  forSeeds(10, (world) => {
    world.maxDelay = 30;
    const { links, churn, omissions, expectExactPruning } = grid(world, { activation: 300, repair: 100 });
    world.clock.run(500);
    churn();
    world.loses = ({ t }) => ['batch', 'progress', 'report', 'resend'].includes(t) && world.chance(0.02);
    let cut: unknown[] | undefined;
    const toggle = () => {
      if (cut) world.link(...cut);
      cut = cut ? undefined : world.pick(links);
      if (cut) world.unlink(...cut);
    };
    churn(() => world.chance(0.05) && toggle());
    world.loses = () => false;
    if (cut) toggle();
    expectExactPruning();
    expect(omissions).toEqual([]);
  }));

it('keeps one summary, and one copy of it, for the trees that have the same subtree', () => {
  const world = new World();
  const { nodes, sources } = grid(world);
  world.clock.run(1000);
  const [first, twin] = [sources[0], sources.at(-1)].map(({ source }) => source.id);
  for (const { trees } of nodes) {
    const [a, b] = [first, twin].map((id) => trees.trees.get(id));
    expect(a.uplink?.subtree).toBe(b.uplink?.subtree);
    for (const [id, { summary }] of a.downlinks) expect(b.downlinks.get(id).summary).toBe(summary);
    for (const { uplink, hasChild } of trees.trees.values())
      if (uplink) expect(uplink.subtree === trees.interest('s').local).toBe(!hasChild);
  }
});

it('reports a new filter to a parent once, and is answered once, for all their trees', () => {
  const world = new World();
  const { nodes, subscribe } = grid(world, { heartbeat: 1e6, silence: 1e6 });
  world.clock.run(1100);
  world.maxDelay = 10;
  const messages = [];
  world.loses = ({ t }, from, to) => {
    if (['report', 'progress'].includes(t) && [from, to].includes('b8')) messages.push(`${t} ${from} ${to}`);
    return false;
  };
  subscribe(nodes[8], 1);
  world.clock.run(140);
  expect(nodes[8].active.size).toBe(1);
  expect(messages.sort()).toEqual(['progress b5 b8', 'progress b7 b8', 'report b8 b5', 'report b8 b7']);
});
