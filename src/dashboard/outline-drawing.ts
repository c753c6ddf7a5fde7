import { rescale, type Span } from './axes.js';
import type { Outline } from './outlines.js';

/** A shape of fewer pixels than this is drawn as a mark, which is far cheaper and does not vanish. */
const SMALLEST = 5;
const MARK = 3;
/** Among more shapes than this, each is fainter, so that they do not hide the values. */
const CROWD = 300;

/** Draws in the context's colours. `spans` of the two axes lie on `pixels`. */
export function drawOutlines(
  context: CanvasRenderingContext2D,
  outlines: readonly Outline[],
  spans: Span[],
  pixels: Span[],
): void {
  const at = (value: number, axis: number): number => rescale(value, spans[axis], pixels[axis]);
  const length = (value: number, axis: number): number => Math.abs(at(value, axis) - at(0, axis));
  const visible = outlines.filter((outline) =>
    outline.spans.every(([low, high], axis) => high >= spans[axis][0] && low <= spans[axis][1]),
  );
  const isSmall = (outline: Outline): boolean =>
    outline.spans.every(([low, high], axis) => length(high - low, axis) < SMALLEST);
  const [small, large] = [visible.filter(isSmall), visible.filter((outline) => !isSmall(outline))];
  context.globalAlpha = 0.9 * strengthAmong(small);
  for (const outline of small) {
    const [x, y] = outline.spans.map(([low, high], axis) => at((low + high) / 2, axis) - MARK / 2);
    context.fillRect(x, y, MARK, MARK);
  }
  const strength = strengthAmong(large);
  context.lineJoin = context.lineCap = 'round';
  for (const { paths, isArea, reach } of large) {
    context.beginPath();
    for (const path of paths) {
      let [x, y] = [at(path[0], 0), at(path[1], 1)];
      context.moveTo(x, y);
      for (let i = 2; i < path.length; i += 2) {
        const [toX, toY] = [at(path[i], 0), at(path[i + 1], 1)];
        if (Math.abs(toX - x) + Math.abs(toY - y) < 1.5) continue;
        [x, y] = [toX, toY];
        context.lineTo(x, y);
      }
      if (isArea) context.closePath();
    }
    context.globalAlpha = 0.13 * strength;
    if (isArea) context.fill('evenodd');
    if (reach[1] > 0) {
      // The path is fixed by now, so the scale shapes only the pen.
      context.save();
      context.scale(length(reach[0], 0), length(reach[1], 1));
      context.lineWidth = 2;
      context.stroke();
      context.restore();
    }
    context.globalAlpha = 0.9 * strength;
    context.lineWidth = 1.5;
    context.stroke();
  }
  context.globalAlpha = 1;
}

function strengthAmong(outlines: Outline[]): number {
  return Math.max(0.15, Math.min(1, CROWD / outlines.length));
}
