/**
 * A view that is busier than its line, with each option that should help, and what compression costs the broker.
 *
 *     npm run build && npx tsx bench/slow-line.ts [staleness] [compression] [zlib]
 */

import { compressionCost } from './slow-line/compression.js';
import { staleness } from './slow-line/staleness.js';
import { zlibSettings } from './slow-line/zlib-settings.js';

const PARTS: Record<string, () => Promise<void>> = {
  staleness,
  compression: compressionCost,
  zlib: zlibSettings,
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS);
const unknown = names.find((name) => !Object.hasOwn(PARTS, name));
if (unknown !== undefined)
  throw new Error(`There is no part ${unknown}. There are: ${Object.keys(PARTS).join(', ')}.`);
for (const name of names) await PARTS[name]();
