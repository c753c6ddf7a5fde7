import { describe, expect, test } from 'vitest';
import type { Mesh } from '../../../src/overlay/mesh.js';
import { seeded } from '../../sim/random.js';
import { repairOf } from '../corrupt.js';
import { LAYOUTS, scenariosOf } from './scenarios.js';
import { sample, search } from './search.js';

const scenario = (layout: string, events: string) => ({
  positions: LAYOUTS[layout],
  events: events.split(', '),
});

describe('every order of messages ends in the triangulation', () => {
  test.each(['pair', 'twins', 'line3', 'triangle'])('with no timer, after one event in a %s', (layout) => {
    for (const each of scenariosOf(layout, 1)) {
      expect(search(each)).toEqual({ exhausted: true, slowestMs: 0, states: expect.any(Number) });
    }
  });

  test.each([
    ['line4', 'crash b'],
    ['square', 'leave b'],
    ['rhombus', 'crash d'],
    ['fan', 'crash a'],
    ['line3', 'crash b, join c'],
  ])('in a %s after %s', (layout, events) => {
    expect(search(scenario(layout, events))).toEqual({
      exhausted: true,
      slowestMs: expect.any(Number),
      states: expect.any(Number),
    });
  });
});

test.each([
  ['centred', 'join b, join c, join d'],
  ['square', 'crash a, join c, leave d'],
])('random orders end in the triangulation, in a %s after %s', (layout, events) => {
  expect(sample(scenario(layout, events), 20, seeded(1)).failure).toBeUndefined();
});

test('the search finds a fault that only some orders show', () => {
  // A broker with neighbours ignores the table of a stranger, which may have noticed a crash before it has.
  const tamper = (mesh: Mesh) => {
    const repair = repairOf(mesh);
    const receiveTable = repair.receiveTable.bind(repair);
    repair.receiveTable = (from, table) => {
      if (repair.ring.length === 0 || repair.candidates.has(from.id)) receiveTable(from, table);
    };
  };
  const crash = scenario('line3', 'crash b');
  const options = { tamper, limitMs: 0 };
  const outcomes = Array.from({ length: 20 }, (_, seed) => sample(crash, 1, seeded(seed), options));
  expect(outcomes).toContainEqual({ slowestMs: 0 });
  expect(search(crash, options).failure).toContainEqual(expect.stringMatching(/gets o.table/));
  expect(search(crash, { limitMs: 0 }).failure).toBeUndefined();
});
