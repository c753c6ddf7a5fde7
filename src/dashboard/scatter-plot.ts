import { coalesced, systemClock } from '../core/clock.js';
import type { Axis, Filter } from '../filter/box.js';
import { condition, pointsOf, rescale, type Span, ticks } from './axes.js';
import { frameOf } from './framing.js';
import { drawOutlines } from './outline-drawing.js';
import { type Outline, spanOf } from './outlines.js';

type Pair = [number, number];

export interface Scene {
  axes?: [Axis, Axis];
  /** Samples of the whole stream. */
  seen: readonly object[];
  /** What the subscription has delivered. */
  matched: readonly object[];
  filter?: Filter;
  /** Current values: x, y and, for a cell, how many it has. */
  values: number[][];
  /** The value that has been looked up. */
  found?: object;
  /** The same array for as long as they are the same. */
  fences: readonly Outline[];
  chosenFence: readonly Outline[];
  /** What to show of the axes. The default is all. */
  window?: Span[];
  /** Shown while there is nothing to plot. */
  notice: string;
}

const PAD = { left: 62, right: 16, top: 14, bottom: 30 };
/** The fewest pixels between two ticks: along x by the kind of label, and along y. */
const TICK_ROOM = { number: 48, time: 75, line: 34 };
/** A shorter drag is a click. */
const MIN_DRAG = 4;
/** The newest matches are drawn larger. */
const FRESH = 12;

/** Events, values and fences on two axes. Dragging a rectangle calls back with its filter, as text. */
export class ScatterPlot {
  private scene: Scene = { seen: [], matched: [], values: [], fences: [], chosenFence: [], notice: '' };
  private spans: Span[] | undefined;
  /** Thousands of fences take far longer to draw than the dots, and change less often. */
  private readonly fenceLayer = document.createElement('canvas');
  private layerOf: [fences: readonly Outline[], view: string] | undefined;
  private drag: { from: Pair; to: Pair } | undefined;
  private readonly redraw = coalesced({ ...systemClock, soon: (task) => requestAnimationFrame(task) }, () =>
    this.draw(),
  );

  constructor(
    private readonly canvas: HTMLCanvasElement,
    private readonly onRectangle: (filter: string) => void,
  ) {
    canvas.addEventListener('pointerdown', (event) => {
      if (event.button !== 0 || this.spans === undefined) return;
      canvas.setPointerCapture(event.pointerId);
      this.drag = { from: this.pointerAt(event), to: this.pointerAt(event) };
    });
    canvas.addEventListener('pointermove', (event) => {
      if (this.drag === undefined) return;
      this.drag.to = this.pointerAt(event);
      this.redraw();
    });
    canvas.addEventListener('pointerup', () => this.endDrag(true));
    canvas.addEventListener('pointercancel', () => this.endDrag(false));
    new ResizeObserver(() => this.redraw()).observe(canvas);
  }

  show(scene: Scene): void {
    this.scene = scene;
    this.redraw();
  }

  private endDrag(completed: boolean): void {
    const { drag, spans } = this;
    const { axes } = this.scene;
    this.drag = undefined;
    this.redraw();
    if (!completed || !drag || !spans || !axes) return;
    if (axes.some((_, i) => Math.abs(drag.to[i] - drag.from[i]) < MIN_DRAG)) return;
    const conditions = axes.map((axis, i) => {
      const [low, high] = [drag.from[i], drag.to[i]]
        .map((pixel) => rescale(pixel, this.pixels(i), spans[i]))
        .sort((a, b) => a - b);
      return condition(axis, [low, high], (spans[i][1] - spans[i][0]) / 1000);
    });
    this.onRectangle(conditions.join(' and '));
  }

  /** The pixels at the low and high end of an axis. */
  private pixels(axis: number): Span {
    const { clientWidth, clientHeight } = this.canvas;
    return axis === 0 ? [PAD.left, clientWidth - PAD.right] : [clientHeight - PAD.bottom, PAD.top];
  }

  private pointerAt({ offsetX, offsetY }: PointerEvent): Pair {
    return [clamp(offsetX, this.pixels(0)), clamp(offsetY, this.pixels(1))];
  }

  private draw(): void {
    const { canvas } = this;
    const { axes, notice, values, fences, window } = this.scene;
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const context = canvas.getContext('2d');
    if (context === null) return;
    context.scale(devicePixelRatio, devicePixelRatio);
    const [seen, matched, found] = [this.scene.seen, this.scene.matched, [this.scene.found ?? {}]].map(
      (events) => (axes ? pointsOf(events, axes) : []),
    );
    // The axes hold still under a drag.
    if (this.drag === undefined)
      this.spans = window ?? frameOf([...seen, ...matched, ...values, ...found], fences, this.spans);
    const { spans } = this;
    if (axes === undefined || spans === undefined) {
      Object.assign(context, {
        font: '14px system-ui, sans-serif',
        fillStyle: this.colour('muted'),
        textAlign: 'center',
      });
      context.fillText(notice, canvas.clientWidth / 2, canvas.clientHeight / 2);
      return;
    }
    const toPixels = (point: number[]): Pair =>
      spans.map((span, i) => clamp(rescale(point[i], span, this.pixels(i)), this.pixels(i))) as Pair;
    const inView = (points: number[][]): number[][] =>
      points
        .filter((point) => spans.every(([low, high], i) => point[i] >= low && point[i] <= high))
        .map((point) => [...toPixels(point), ...point.slice(2)]);
    this.drawGrid(context, axes, spans);
    this.drawDots(context, inView(seen), 'muted', 2, values.length > 0 ? 0.25 : 0.55);
    this.drawDots(context, inView(values), 'value', 3, 0.85);
    this.drawFences(context, spans);
    this.drawDots(context, inView(matched), 'accent', 2.4, 0.75);
    this.drawDots(context, inView(matched.slice(-FRESH)), 'text', 3, 0.9);
    this.drawDots(context, inView(found), 'warn', 11, 0.35);
    this.drawDots(context, inView(found), 'warn', 4.5, 1);
    if (this.drag !== undefined) this.drawRectangle(context, this.drag.from, this.drag.to);
    else
      for (const [low, high] of cornersOf(this.scene.filter ?? [], axes))
        this.drawRectangle(context, toPixels(low), toPixels(high));
  }

  private drawGrid(context: CanvasRenderingContext2D, axes: Axis[], spans: Span[]): void {
    const [[left, right], [bottom, top]] = [this.pixels(0), this.pixels(1)];
    context.font = '11px system-ui, sans-serif';
    context.textBaseline = 'middle';
    axes.forEach((axis, i) => {
      context.textAlign = i === 0 ? 'center' : 'right';
      const room = i === 0 ? (right - left) / TICK_ROOM[axis.kind] : (bottom - top) / TICK_ROOM.line;
      for (const [value, label] of ticks(axis, spans[i], room)) {
        const at = Math.round(rescale(value, spans[i], this.pixels(i)));
        context.fillStyle = this.colour('line');
        if (i === 0) context.fillRect(at, top, 1, bottom - top);
        else context.fillRect(left, at, right - left, 1);
        context.fillStyle = this.colour('muted');
        if (i === 0) context.fillText(label, at, bottom + 15);
        else context.fillText(label, left - 7, at, left - 10);
      }
    });
  }

  private drawFences(context: CanvasRenderingContext2D, spans: Span[]): void {
    const { canvas, fenceLayer } = this;
    const { fences, chosenFence } = this.scene;
    const pixels = [this.pixels(0), this.pixels(1)];
    const [[left, right], [bottom, top]] = pixels;
    const paint = (on: CanvasRenderingContext2D, outlines: readonly Outline[], colour: string): void => {
      on.save();
      on.beginPath();
      on.rect(left, top, right - left, bottom - top);
      on.clip();
      on.fillStyle = on.strokeStyle = this.colour(colour);
      drawOutlines(on, outlines, spans, pixels);
      on.restore();
    };
    if (fences.length === 0 || canvas.width * canvas.height === 0) return;
    const view = JSON.stringify([spans, canvas.width, canvas.height]);
    const layer = fenceLayer.getContext('2d');
    if (layer !== null && (this.layerOf?.[0] !== fences || this.layerOf[1] !== view)) {
      this.layerOf = [fences, view];
      [fenceLayer.width, fenceLayer.height] = [canvas.width, canvas.height];
      layer.scale(devicePixelRatio, devicePixelRatio);
      paint(layer, fences, 'fence');
    }
    context.drawImage(fenceLayer, 0, 0, canvas.clientWidth, canvas.clientHeight);
    paint(context, chosenFence, 'warn');
  }

  /** A dot with a count grows with it. */
  private drawDots(
    context: CanvasRenderingContext2D,
    dots: number[][],
    colour: string,
    radius: number,
    alpha: number,
  ): void {
    context.fillStyle = this.colour(colour);
    context.globalAlpha = alpha;
    const fullest = Math.max(...dots.map((dot) => dot[2] ?? 1));
    for (const [x, y, count] of dots) {
      context.beginPath();
      context.arc(x, y, count ? radius * (0.3 + 0.6 * Math.sqrt(count / fullest)) : radius, 0, 2 * Math.PI);
      context.fill();
    }
  }

  private drawRectangle(context: CanvasRenderingContext2D, [x, y]: Pair, [toX, toY]: Pair): void {
    Object.assign(context, {
      fillStyle: this.colour('accent'),
      strokeStyle: this.colour('accent'),
      lineWidth: 1.5,
    });
    context.globalAlpha = 0.08;
    context.fillRect(x, y, toX - x, toY - y);
    context.globalAlpha = 1;
    context.strokeRect(x, y, toX - x, toY - y);
  }

  private colour(name: string): string {
    return getComputedStyle(this.canvas).getPropertyValue(`--${name}`);
  }
}

/** The low and high corner of each box that bounds either axis. */
function cornersOf(filter: Filter, axes: Axis[]): number[][][] {
  return filter
    .map((box) => axes.map((axis) => spanOf(box, axis)))
    .filter((spans) => spans.flat().some(Number.isFinite))
    .map((spans) => [0, 1].map((end) => spans.map((span) => span[end])));
}

function clamp(value: number, [a, b]: Span): number {
  return Math.min(Math.max(a, b), Math.max(Math.min(a, b), value));
}
