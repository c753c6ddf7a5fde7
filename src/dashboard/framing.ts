/** Which part of the plane a plot shows. */

import type { Span } from './axes.js';
import type { Outline } from './outlines.js';

const MARGIN = 0.05;
/** Fences are taken in unless they would make the plot so many times wider than its points. */
const FENCE_STRETCH = 4;
/** The last frame stays while it holds all and is no more than so many times too wide. */
const SLACK = 1.3;

export function frameOf(points: number[][], outlines: readonly Outline[], last?: Span[]): Span[] | undefined {
  if (points.length + outlines.length === 0) return undefined;
  const dots = [0, 1].map((axis) => cover(points.map((point) => [point[axis], point[axis]])));
  const both = dots.map((span, axis) => cover([span, ...outlines.map(({ spans }) => spans[axis])]));
  const stretched = dots.some(
    (span, axis) => width(span) > 0 && width(both[axis]) > FENCE_STRETCH * width(span),
  );
  return (stretched ? dots : both).map((needed, axis) => {
    const [fresh, kept] = [widened(needed, MARGIN), last?.[axis]];
    const holds = kept && kept[0] < needed[0] && kept[1] > needed[1] && width(kept) <= SLACK * width(fresh);
    return holds ? kept : fresh;
  });
}

/** Some shapes with their surroundings. */
export function frameAround(outlines: readonly Outline[]): Span[] | undefined {
  if (outlines.length === 0) return undefined;
  return [0, 1].map((axis) => widened(cover(outlines.map(({ spans }) => spans[axis])), 0.4));
}

function cover(spans: Span[]): Span {
  let [low, high] = [Infinity, -Infinity];
  for (const span of spans) [low, high] = [Math.min(low, span[0]), Math.max(high, span[1])];
  return [low, high];
}

function width([low, high]: Span): number {
  return high - low;
}

function widened([low, high]: Span, share: number): Span {
  const margin = (high - low) * share || Math.max(1, Math.abs(low) * 1e-9);
  return [low - margin, high + margin];
}
