/** Which attributes can be plotted, and how their values are written on an axis and in a filter. */

import { readAttribute } from '../filter/attribute.js';
import type { Axis } from '../filter/box.js';
import { coordinate } from '../filter/evaluate.js';

export type Span = readonly [low: number, high: number];

const MAX_AXES = 100;
const MAX_DEPTH = 4;
const MAX_ELEMENTS = 4;
const BARE_NAME = /^[a-z_][\w.]*$/i;
const KEYWORDS = /^(and|or|not|in|between|true|false|null|within|wrap)$/i;
const TIME_STEPS = [1, 5, 15, 60, 300, 900, 3600, 10_800, 21_600, 43_200, 86_400].map(
  (seconds) => seconds * 1000,
);

/** The numbers and times that these events hold, by dotted path. */
export function axesOf(events: readonly object[]): Axis[] {
  const found = new Map<string, Axis>();
  const visit = (holder: object, prefix: string, depth: number): void => {
    for (const [name, value] of Object.entries(
      Array.isArray(holder) ? holder.slice(0, MAX_ELEMENTS) : holder,
    )) {
      const attribute = prefix + name;
      if (found.size === MAX_AXES) return;
      if (typeof value === 'object' && value !== null && depth < MAX_DEPTH)
        visit(value, `${attribute}.`, depth + 1);
      const kind = typeof value === 'string' ? 'time' : 'number';
      if (!Number.isNaN(coordinate(value, kind))) found.set(attribute, { attribute, kind });
    }
  };
  for (const event of events) visit(event, '', 1);
  return [...found.values()];
}

/** Of the events that have a value on each axis. */
export function pointsOf(events: readonly object[], axes: readonly Axis[]): number[][] {
  return events
    .map((event) => axes.map(({ attribute, kind }) => coordinate(readAttribute(event, attribute), kind)))
    .filter((point) => point.every(Number.isFinite));
}

export function rescale(value: number, from: Span, to: Span): number {
  return to[0] + ((value - from[0]) / (from[1] - from[0])) * (to[1] - to[0]);
}

/** Round values across a span, about `count` of them, each with its label. */
export function ticks({ kind }: Axis, [low, high]: Span, count: number): [number, string][] {
  const least = (high - low) / count;
  const day = TIME_STEPS[TIME_STEPS.length - 1];
  const step =
    kind === 'time'
      ? (TIME_STEPS.find((each) => each >= least) ?? roundStep(least / day) * day)
      : roundStep(least);
  const first = Math.ceil(low / step);
  const length = Math.min(4 * count, Math.floor(high / step) - first + 1);
  return Array.from({ length }, (_, i) => {
    const value = (first + i) * step;
    if (kind === 'number') return [value, String(rounded(value, step))];
    return [
      value,
      new Date(value).toISOString().slice(...(step >= day ? [0, 10] : [11, step < 60_000 ? 19 : 16])),
    ];
  });
}

/** The text form of a range, with no more digits than `precision` calls for. */
export function condition({ attribute, kind }: Axis, span: Span, precision: number): string {
  const bare = BARE_NAME.test(attribute) && !KEYWORDS.test(attribute);
  const name = bare ? attribute : `\`${attribute.replaceAll('`', '``')}\``;
  const [low, high] = span.map((value) =>
    kind === 'time' ? new Date(value).toISOString() : rounded(value, precision),
  );
  return `${name} between ${low} and ${high}`;
}

function roundStep(least: number): number {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => power * factor >= least) ?? 10);
}

function rounded(value: number, precision: number): number {
  const decimals = -Math.floor(Math.log10(precision));
  return Number(decimals > 100 ? value : value.toFixed(Math.max(0, decimals)));
}
