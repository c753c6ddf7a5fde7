/** Each experiment prints its table and returns the panels that it adds to the plot. */

import type { Filter } from '../../src/filter/box.js';
import { parseFilter } from '../../src/filter/parse.js';
import { seededRandom } from '../../src/load/workload.js';
import type { Point } from '../../src/overlay/peer.js';
import { DEFAULT_LIMITS } from '../../src/protocol/limits.js';
import { FIRST_BUDGET } from '../../src/summary/budget.js';
import type { Panel } from '../plot.js';
import { fleetWorkload } from '../workloads.js';
import {
  audience,
  type Crossings,
  countCrossings,
  FLOODING,
  meanCrossings,
  type Scheme,
} from './crossings.js';
import { type Grid, segmentScheme, segmentsOf } from './segments.js';
import { singleBoxScheme } from './single-box.js';
import { SummaryTree } from './summary-tree.js';
import {
  attributeNames,
  SIDE,
  type ThesisFilter,
  thesisEvents,
  thesisFilters,
  zipf,
} from './thesis-workload.js';
import { greedyTrees, randomPoints, type Tree } from './trees.js';
import { measureUpkeep } from './upkeep.js';

const BUDGET = 1024;
const BROKERS = 100;
const THESIS_NODES = 10_000;
const THESIS_EVENTS = 2500;

function print(title: string, rows: Record<string, Record<string, number>>): void {
  const rounded = (row: Record<string, number>): object =>
    Object.fromEntries(Object.entries(row).map(([name, value]) => [name, Number(value.toPrecision(4))]));
  console.log(title);
  console.table(Object.fromEntries(Object.entries(rows).map(([name, row]) => [name, rounded(row)])));
}

function spread(filters: unknown[], random: () => number): Filter[][] {
  const byBroker = Array.from({ length: BROKERS }, (): Filter[] => []);
  for (const filter of filters) byBroker[Math.floor(random() * BROKERS)].push(parseFilter(filter));
  return byBroker;
}

export function fleet(): Panel[] {
  const random = seededRandom(1);
  const trees = greedyTrees(randomPoints(BROKERS, random), 8);
  const workload = fleetWorkload({ events: 5000 });
  const filters = spread(workload.filters, random);
  const traffic = audience(filters)(workload.events);
  const grid: Grid = { ranges: { lon: [-180, 180], lat: [-180, 180] }, order: 15 };
  const segments = filters.map((own) => segmentsOf(own, grid));
  const schemes: Record<string, (tree: Tree) => Scheme> = {
    Flooding: () => FLOODING,
    'One box': (tree) => singleBoxScheme(tree, filters),
    // A segment is two numbers and one of these boxes is five, so the two hold as many numbers.
    '2,560 segments': (tree) => segmentScheme(tree, segments, grid, 2.5 * BUDGET),
    '1,024 regions': (tree) => new SummaryTree(tree, filters, BUDGET),
    '5,120 segments': (tree) => segmentScheme(tree, segments, grid, 5 * BUDGET),
    '2,048 regions': (tree) => new SummaryTree(tree, filters, 2 * BUDGET),
  };
  const rows: Record<string, Record<string, number>> = {};
  for (const [name, scheme] of Object.entries(schemes)) {
    const { all, dead } = meanCrossings(trees.map((tree) => countCrossings(tree, scheme(tree), traffic)));
    rows[name] = {
      crossings: all,
      'dead ends': dead,
      'dead %': (100 * dead) / all,
      'times fewer': (BROKERS - 1) / all,
    };
  }
  print('Fleet workload on 100 brokers, per event, mean of 8 sources', rows);
  return [
    {
      kind: 'bar',
      title: 'Fleet workload, 100 brokers',
      categories: Object.keys(rows),
      valueLabel: 'Link crossings per event',
      series: [{ name: 'Crossings', values: Object.values(rows).map(({ crossings }) => crossings) }],
    },
  ];
}

export function state(): Panel[] {
  const rows: Record<string, Record<string, number>> = {};
  for (const subscriptions of [10_000, 100_000]) {
    const random = seededRandom(1);
    const [tree] = greedyTrees(randomPoints(BROKERS, random), 1);
    const workload = fleetWorkload({ subscriptions, events: 2000 });
    const filters = spread(workload.filters, random);
    const summaries = new SummaryTree(tree, filters, BUDGET);
    const { regions, bytes } = summaries.largestLink();
    const { all, dead } = countCrossings(tree, summaries, audience(filters)(workload.events));
    rows[`${subscriptions} subscriptions`] = {
      regions,
      KiB: bytes / 1024,
      crossings: all,
      'dead ends': dead,
    };
  }
  print('The largest link of one tree, fleet workload', rows);
  return [];
}

/** The default settings, with 100,000 subscriptions and one source of 1,000 events a second. */
export function budgets(): Panel[] {
  const [seconds, rate, unseenCount] = [90, 1000, 4000];
  const rows: Record<string, Record<string, number>> = {};
  for (const shortcuts of [DEFAULT_LIMITS.shortcuts, 0]) {
    const random = seededRandom(1);
    const [tree] = greedyTrees(randomPoints(BROKERS, random), 1, shortcuts);
    const workload = fleetWorkload({ subscriptions: 100_000, events: unseenCount + seconds * rate });
    const filters = spread(workload.filters, random);
    const trafficOf = audience(filters);
    const unseen = trafficOf(workload.events.splice(0, unseenCount));
    const summaries = new SummaryTree(tree, filters, FIRST_BUDGET, DEFAULT_LIMITS.summaryBoxes);
    const { bytesSent } = summaries;
    for (let second = 0; ; second++) {
      if (second % 30 === 0) {
        const { all, dead } = countCrossings(tree, summaries, unseen);
        rows[`${shortcuts} shortcuts, after ${second} s`] = {
          crossings: all,
          'dead %': (100 * dead) / all,
          'most regions': summaries.largestLink().regions,
          'deltas, KiB': (summaries.bytesSent - bytesSent) / 1024,
        };
      }
      if (second === seconds) break;
      for (let batch = 0; batch < 4; batch++) {
        const traffic = trafficOf(workload.events.splice(0, rate / 4));
        countCrossings(tree, summaries, traffic, (broker, wasted) =>
          summaries.learn(broker, traffic.block, wasted),
        );
      }
      summaries.compact();
    }
  }
  print('Budgets that follow the traffic: fleet workload, 100,000 subscriptions', rows);
  return [];
}

/** The schemes on one tree, in per cent of the nodes. */
function compareOnThesis(tree: Tree, inputs: ThesisFilter[], dimensions: number): Record<string, Crossings> {
  const filters = inputs.map((filter) => [parseFilter(filter)]);
  const traffic = audience(filters)(thesisEvents(THESIS_EVENTS, dimensions, 0, seededRandom(3)));
  // The number of segments for one box grows as a power of the dimensions, so the grid must coarsen.
  const grid: Grid = {
    ranges: Object.fromEntries(attributeNames(dimensions).map((name) => [name, [0, SIDE]])),
    order: Math.min(10, Math.round(20 / dimensions)),
  };
  const measure = (scheme: Scheme): Crossings => {
    const { all, dead, uninterested } = countCrossings(tree, scheme, traffic);
    const percent = 100 / THESIS_NODES;
    return { all: all * percent, dead: dead * percent, uninterested: uninterested * percent };
  };
  const segments = filters.map((own) => segmentsOf(own, grid));
  return {
    'One box': measure(singleBoxScheme(tree, filters)),
    Segments: measure(segmentScheme(tree, segments, grid, dimensions * BUDGET)),
    Regions: measure(new SummaryTree(tree, filters, BUDGET)),
  };
}

function printThesis(title: string, results: Record<string, Crossings>): void {
  const rows = Object.entries(results).map(([name, { all, dead, uninterested }]) => [
    name,
    { 'reached %': all, 'dead ends %': dead, 'false positives %': uninterested },
  ]);
  print(`Thesis workload, ${title}`, Object.fromEntries(rows));
}

export function dimensions(): Panel[] {
  const [tree] = greedyTrees(randomPoints(THESIS_NODES, seededRandom(1)), 1);
  const sweep = [2, 4, 6, 8, 10, 12];
  const results = sweep.map((count) => {
    const result = compareOnThesis(tree, thesisFilters(THESIS_NODES, count, seededRandom(2)), count);
    printThesis(`${count} dimensions, random positions`, result);
    return result;
  });
  return [
    {
      kind: 'line',
      title: 'Thesis workload, 10,000 nodes',
      categories: sweep,
      categoryLabel: 'Dimensions',
      valueLabel: 'Dead ends, % of nodes',
      series: ['Regions', 'Segments', 'One box'].map((name) => ({
        name,
        values: results.map((result) => result[name].dead),
      })),
    },
  ];
}

/** Relays count as false positives, so the length of paths decides. */
export function shortcuts(): Panel[] {
  const [tree] = greedyTrees(randomPoints(THESIS_NODES, seededRandom(1)), 1, DEFAULT_LIMITS.shortcuts);
  const filters = thesisFilters(THESIS_NODES, 4, seededRandom(2));
  printThesis('4 dimensions, random positions, with shortcuts', compareOnThesis(tree, filters, 4));
  return [];
}

export function centred(): Panel[] {
  const filters = thesisFilters(THESIS_NODES, 4, seededRandom(2));
  const points = filters.map(({ a0, a1 }): Point => [(a0[0] + a0[1]) / 2, (a1[0] + a1[1]) / 2]);
  printThesis(
    '4 dimensions, at the centre of interest',
    compareOnThesis(greedyTrees(points, 1)[0], filters, 4),
  );
  return [];
}

export function learning(): Panel[] {
  const seconds = 30;
  const random = seededRandom(1);
  const [tree] = greedyTrees(randomPoints(BROKERS, random), 1);
  const { filters, events: spots } = fleetWorkload({ subscriptions: 2000, events: 10_000 });
  const rank = zipf(spots.length, 1, random);
  const nearHotSpot = (): object => {
    const { lon, lat } = spots[rank()];
    return { lon: lon + 0.01 * (random() - 0.5), lat: lat + 0.01 * (random() - 0.5), speed: 120 * random() };
  };
  const cases = {
    'Thesis, 16 regions': {
      budget: 16,
      filters: spread(thesisFilters(2000, 4, random), random),
      draw: (count: number) => thesisEvents(count, 4, 1, random),
    },
    'Fleet, 128 regions': {
      budget: 128,
      filters: spread(filters, random),
      draw: (count: number) => Array.from({ length: count }, nearHotSpot),
    },
  };
  const rows: Record<string, Record<string, number>> = {};
  for (const [name, { budget, filters, draw }] of Object.entries(cases)) {
    const trafficOf = audience(filters);
    const unseen = trafficOf(draw(4000));
    const summaries = new SummaryTree(tree, filters, budget);
    const { bytesSent } = summaries;
    const before = countCrossings(tree, summaries, unseen).dead;
    for (let second = 0; second < seconds; second++) {
      for (let batch = 0; batch < 4; batch++) {
        const traffic = trafficOf(draw(250));
        countCrossings(tree, summaries, traffic, (broker, wasted) =>
          summaries.learn(broker, traffic.block, wasted),
        );
      }
      summaries.compact();
    }
    const after = countCrossings(tree, summaries, unseen).dead;
    const perSecond = (summaries.bytesSent - bytesSent) / seconds;
    rows[name] = { before, after, 'times fewer': before / after, 'control KiB/s': perSecond / 1024 };
  }
  print(`Dead ends per Zipf event, before and after ${seconds} s of learning at 1,000 events/s`, rows);
  return [];
}

export function upkeep(): Panel[] {
  const times = <Item>(length: number, make: (i: number) => Item): Item[] =>
    Array.from({ length }, (_, i) => make(i));
  const cases: Record<string, () => unknown[]> = {
    '1,000,000 fleet boxes': () => fleetWorkload({ subscriptions: 1_000_000, events: 0 }).filters,
    '100,000 symbols': () => times(100_000, (i) => ({ symbol: `S${i}` })),
    '1,000,000 device ids': () => times(1_000_000, (i) => ({ id: 2 * i })),
  };
  const unwanted = times(20_000, (i) => ({ symbol: `U${i}`, id: 2 * i + 1 }));
  const rows = Object.entries(cases).map(([name, filters]) => [
    name,
    measureUpkeep(filters(), BUDGET, unwanted),
  ]);
  print('One summary', Object.fromEntries(rows));
  return [];
}
