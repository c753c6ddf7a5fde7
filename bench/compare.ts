/**
 * The comparison with NATS and with a plain `ws` + `rbush` server, and rangecast's own limits.
 *
 *   npm run bench                     every case
 *   npm run bench -- fleet latency    some of them
 *   npm run bench -- --plot           every case, and the plot in docs/images
 */

import { cpus, totalmem } from 'node:os';
import { findProgram, installHint } from '../test/support/find-program.js';
import { faults } from './compare/faults.js';
import { idle, keyed, moving, scale } from './compare/growth.js';
import { latency, relay } from './compare/hops.js';
import { eight, fleet, symbols, unfiltered } from './compare/peers.js';
import { values } from './compare/values.js';
import { type Panel, writePlot } from './plot.js';

const WITH_NATS = { fleet, symbols, eight, unfiltered, latency };
const CASES = new Map(Object.entries({ ...WITH_NATS, relay, scale, moving, idle, keyed, values, faults }));

const named = process.argv.slice(2).filter((name) => name !== '--plot');
const chosen = named.length > 0 ? named : [...CASES.keys()];
const unknown = chosen.find((name) => !CASES.has(name));
if (unknown !== undefined) {
  console.error(`There is no case ${unknown}. The cases are: ${[...CASES.keys()].join(', ')}.`);
  process.exit(2);
}
if (chosen.some((name) => name in WITH_NATS) && findProgram('nats-server') === undefined) {
  console.error(`The comparison ${installHint('nats-server')}`);
  process.exit(1);
}

const memory = Math.round(totalmem() / 2 ** 30);
console.log(`${cpus().length} × ${cpus()[0]?.model}, ${memory} GiB, Node ${process.versions.node}`);
const panels: Panel[] = [];
for (const name of chosen) {
  console.error(`\nRunning ${name}…`);
  panels.push(...((await CASES.get(name)?.()) ?? []));
}
if (process.argv.includes('--plot'))
  writePlot(new URL('../docs/images/performance.svg', import.meta.url), panels);
