/** A few seeds. `npm run simulate -- SEED` runs one and shrinks it if it fails, and `1-1000` runs many. */

import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { CursorGroup } from '../../src/broker/cursor-group.js';
import { Session } from '../../src/broker/session.js';
import { generate } from './schedule/generate.js';
import { MUTANTS } from './schedule/mutants.js';
import { runSchedule } from './schedule/run-schedule.js';
import { describeSchedule, type Schedule } from './schedule/schedule.js';
import { shrink } from './schedule/shrink.js';

const SEEDS = [1, 4, 5, 6, 7, 9, 12, 13, 1288, 4904, 5411, 6497, 7344, 9380];

afterEach(() => vi.restoreAllMocks());

describe('under a storm of faults', () => {
  it.each(SEEDS)('every guarantee holds (seed %i)', async (seed) => {
    const { failures, delivered } = await runSchedule(generate(seed));
    expect(failures).toEqual([]);
    expect(delivered).toBeGreaterThan(10);
  });

  it('some pans are answered from cached regions', async () => {
    let pans = 0;
    for (let seed = 1; seed <= 20 && pans < 10; seed++)
      pans += (await runSchedule(generate(seed))).cachedPans;
    expect(pans).toBeGreaterThanOrEqual(10);
  });

  it('clients move off overloaded brokers', async () => {
    const refer = vi.spyOn(Session.prototype, 'refer');
    const { failures, history } = await runSchedule(generate(30));
    const moved = [...history.subscriptions, ...history.views].some(({ client: { visits } }) =>
      visits.some(({ from }, i) => from === visits[i - 1]?.to),
    );
    expect([failures, refer.mock.calls.length > 0, moved]).toEqual([[], true, true]);
  });

  it('a schedule runs the same every time, also after a trip through JSON', async () => {
    const trace = async (schedule) => {
      const { history } = await runSchedule(schedule);
      return JSON.stringify([
        history.subscriptions.map((s) => s.received),
        history.views.map((v) => v.changes),
      ]);
    };
    expect(await trace(JSON.parse(JSON.stringify(generate(4))))).toEqual(await trace(generate(4)));
  });
});

describe('with a safeguard taken out', () => {
  it.each([
    ['clock', 100, 'lost in silence'],
    ['drain', 1082, 'missing value'],
    ['expiry', 272, 'missing value'],
    ['heir', 291, 'missing value'],
    ['visits', 8, 'wrong visits'],
    ['checkpoint', 14, 'missing value'],
  ])('a schedule that passes finds the %s fault (seed %i)', async (name, seed, kind) => {
    expect((await runSchedule(generate(seed))).failures).toEqual([]);
    onTestFinished(MUTANTS[name]());
    expect((await runSchedule(generate(seed))).failures).toContainEqual(expect.objectContaining({ kind }));
  });
});

describe('the shrinker', () => {
  it('cuts a run of a broken product down to the steps that show the fault', async () => {
    vi.spyOn(CursorGroup.prototype, 'deliver').mockImplementation(() => {});
    const fails = async (schedule) =>
      (await runSchedule(schedule)).failures.some(({ kind }) => kind === 'lost in silence');
    const box = [0, 99, 0, 99];
    const steps = [
      { at: 0, do: 'start', broker: 0, position: [0, 0] },
      { at: 0, do: 'start', broker: 1, position: [9, 9] },
      { at: 500, do: 'connect', client: 0, kind: 'library', broker: 0, skew: 300 },
      { at: 600, do: 'subscribe', client: 0, id: 0, stream: 'e', box },
      { at: 700, do: 'dropLinks', broker: 1 },
      { at: 1900, do: 'publish', client: 0, stream: 'e', x: 1, y: 1, count: 3 },
    ];
    const shrunk = await shrink({ seed: 1, limits: { summaryBoxes: 2 }, steps } as Schedule, fails);
    expect(describeSchedule(shrunk).split('\n')).toEqual([
      'seed 1',
      '   0.000 s  start broker=0 position=0,0',
      '   0.500 s  connect client=0 kind=library broker=0',
      '   0.600 s  subscribe client=0 id=0 stream=e box=0,99,0,99',
      '   1.900 s  publish client=0 stream=e x=1 y=1',
    ]);
  });

  it('finds the few steps that matter among many, and shortens them', async () => {
    const schedule = generate(1);
    schedule.steps.splice(50, 0, { at: schedule.steps[50].at, do: 'pause', broker: 9, ms: 8000 });
    const fails = async ({ steps }) =>
      steps.some((step) => step.do === 'start' && step.broker === 2) &&
      steps.some((step) => step.broker === 9 && step.ms >= 900);
    const { steps } = await shrink(schedule, fails);
    expect(steps).toMatchObject([
      { do: 'start', broker: 2 },
      { do: 'pause', ms: 1000 },
    ]);
    expect(steps[1].at).toBeLessThan(2000);
  });
});
