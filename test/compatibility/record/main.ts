/** Writes the fixtures anew: npx tsx test/compatibility/record/main.ts BUILT_CHECKOUT [PART…] */

import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { NodeProcess } from '../../support/processes.js';

const PARTS = {
  journal: async (release) => (await import('./journal.js')).recordJournal(release),
  transcript: async (release) => (await import('./transcript.js')).recordTranscript(release),
  surface: async (release) => (await import('./surface.js')).recordSurface(release),
};

/** The release runs three years in the past, so a test that depends on a fixture's age fails at once. */
const PAST_CLOCK = `data:text/javascript,
  const age = 3 * 365 * 86400000;
  const now = Date.now;
  Date.now = () => now() - age;
  Object.defineProperty(performance, 'timeOrigin', { value: performance.timeOrigin - age });`;

const [checkout, ...chosen] = process.argv.slice(2);
if (checkout === undefined || chosen.some((part) => !(part in PARTS))) {
  console.error(
    `Give the path of a built checkout of 06d38f0, then any of: ${Object.keys(PARTS).join(', ')}`,
  );
  process.exit(2);
}

await import(PAST_CLOCK);
const path = (file) => resolve(checkout, 'dist', file);
const load = (file) => import(pathToFileURL(path(file)).href);
const cli = (args) =>
  new NodeProcess(['--import', PAST_CLOCK, path('cli/main.js'), ...args], { plain: true });
const release = { ...(await load('index.js')), path, load, cli };
for (const part of chosen.length > 0 ? chosen : Object.keys(PARTS)) await PARTS[part](release);
