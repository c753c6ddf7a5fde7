/**
 * Searches every scenario with this many events, up to MAX_STATES each. Where that does not exhaust one,
 * it also follows ORDERS random orders.
 */

import { seeded } from '../../sim/random.js';
import { LAYOUTS, scenariosOf } from './scenarios.js';
import { sample, search } from './search.js';

const [count, maxStates, orders] = process.argv.slice(2, 5).map(Number);
const layouts = process.argv.length > 5 ? process.argv.slice(5) : Object.keys(LAYOUTS);
if (!(count > 0 && maxStates >= 0 && orders >= 0) || layouts.some((layout) => !(layout in LAYOUTS))) {
  console.error(`Usage: run.ts EVENTS MAX_STATES ORDERS [${Object.keys(LAYOUTS).join('|')}]...`);
  process.exit(2);
}
for (const layout of layouts) {
  for (const scenario of scenariosOf(layout, count)) {
    const searched = search(scenario, { maxStates });
    const sampled = searched.exhausted || searched.failure ? searched : sample(scenario, orders, seeded(1));
    const { failure } = sampled;
    const verdict = failure ? 'FAILED' : searched.exhausted ? 'exhausted' : 'bounded';
    const slowestMs = Math.max(searched.slowestMs, sampled.slowestMs);
    console.log(
      [layout, scenario.events.join(', '), verdict, `${searched.states} states`, `${slowestMs} ms`].join(
        '\t',
      ),
    );
    if (!failure) continue;
    console.log(failure.map((step) => `  ${step}`).join('\n'));
    process.exitCode = 1;
  }
}
