/**
 * The comparison with NATS and with a plain `ws` + `rbush` server, and rangecast's own limits.
 *
 *   npm run bench                     every case
 *   npm run bench -- fleet latency    some of them
 *   npm run bench -- --plot           every case, and the plots in docs/images
 *   npm run bench -- live-map --plot  that case, and its own plot
 */

import { cpus, totalmem } from 'node:os';
import { listFor } from '../src/core/collect.js';
import { findProgram, installHint } from '../test/support/find-program.js';
import { devices } from './compare/devices.js';
import { cbor } from './compare/encodings.js';
import { faults } from './compare/faults.js';
import { idle, keyed, moving, scale } from './compare/growth.js';
import { latency, relay } from './compare/hops.js';
import { journal } from './compare/journal.js';
import { eight, fleet, symbols, unfiltered } from './compare/peers.js';
import { values } from './compare/values.js';
import { liveMap } from './live-map/capacity.js';
import { type Panel, writePlot } from './plot.js';

const WITH_NATS = { fleet, symbols, eight, unfiltered, latency, journal };
const CASES = new Map(
  Object.entries({
    ...WITH_NATS,
    devices,
    cbor,
    relay,
    scale,
    moving,
    idle,
    keyed,
    values,
    faults,
    'live-map': liveMap,
  }),
);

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
const plots = new Map<string, Panel[]>();
for (const name of chosen) {
  console.error(`\nRunning ${name}…`);
  const panels = (await CASES.get(name)?.()) ?? [];
  if (panels.length > 0) listFor(plots, name === 'live-map' ? name : 'performance').push(...panels);
}
if (process.argv.includes('--plot'))
  for (const [name, panels] of plots)
    writePlot(new URL(`../docs/images/${name}.svg`, import.meta.url), panels);
