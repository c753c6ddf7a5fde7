/**
 * How well summaries prune: the figures and the plot in `docs/pruning.md`.
 *
 *   npx tsx bench/pruning.ts [EXPERIMENT]...
 *
 * With no names it runs them all. The plot is drawn when `fleet` and `dimensions` both run.
 */

import { type Panel, writePlot } from './plot.js';
import {
  budgets,
  centred,
  dimensions,
  fleet,
  learning,
  shortcuts,
  state,
  upkeep,
} from './pruning/experiments.js';

const experiments: Record<string, () => Panel[]> = {
  fleet,
  dimensions,
  shortcuts,
  centred,
  learning,
  state,
  budgets,
  upkeep,
};
const known = Object.keys(experiments);
const asked = process.argv.length > 2 ? process.argv.slice(2) : known;
const unknown = asked.find((name) => !known.includes(name));
if (unknown !== undefined) {
  console.error(`There is no experiment "${unknown}". Choose from: ${known.join(', ')}.`);
  process.exit(2);
}

const panels = known.filter((name) => asked.includes(name)).flatMap((name) => experiments[name]());
if (asked.includes('fleet') && asked.includes('dimensions')) {
  writePlot(new URL('../docs/images/pruning.svg', import.meta.url), panels);
}
