/** A stream's current values on two axes, in a bounded number of dots however many there are. */

import type { Client } from '../client/browser.js';
import type { Axis } from '../filter/box.js';
import { condition, pointsOf, type Span } from './axes.js';

const MOST_VALUES = 2000;
/** Cells along each axis. */
const GRID = 60;

export interface ValueDots {
  /** Each is x and y, and for a cell also how many values it has. */
  dots: number[][];
  /** How the dots stand for more values than there are dots. */
  note?: string;
}

type CellFigures = { count: number } & Record<'mean' | 'min' | 'max', Record<string, number | null>>;

/** @param window Only the values inside these spans. */
export async function loadValueDots(
  client: Client,
  stream: string,
  axes: Axis[],
  window: Span[] | undefined,
): Promise<ValueDots> {
  const names = axes.map(({ attribute }) => attribute);
  const filter = window?.map((span, i) => condition(axes[i], span, (span[1] - span[0]) / 1000)).join(' and ');
  const { events, next } = await client.query(stream, filter, {
    limit: MOST_VALUES,
    fields: [...new Set(names)],
  });
  const dots = pointsOf(events, axes);
  if (next === undefined) return { dots };
  const some = { dots, note: `the first ${events.length.toLocaleString('en')} by key` };
  // Only numbers have cells.
  if (axes.some(({ kind }) => kind === 'time')) return some;

  const ends = await client.query<CellFigures>(stream, filter, {
    aggregate: { by: {}, min: names, max: names },
  });
  const [all] = ends.events;
  const widths = names.map((name) => (all?.max[name] ?? 0) / GRID - (all?.min[name] ?? 0) / GRID || 1);
  const by = Object.fromEntries(
    names.map((name, i) => [name, 2 ** (Math.ceil(2 * Math.log2(widths[i])) / 2)]),
  );
  const aggregate = { by, mean: names, top: (GRID + 2) ** 2 };
  const cells = await client.query<CellFigures>(stream, filter, { aggregate });
  return {
    dots: cells.events
      .map(({ mean, count }) => [...names.map((name) => mean[name] ?? Number.NaN), count])
      .filter((dot) => dot.every(Number.isFinite)),
    note: 'grouped in cells',
  };
}
