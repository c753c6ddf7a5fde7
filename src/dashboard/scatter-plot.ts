import { coalesced, systemClock } from '../core/clock.js';
import { readAttribute } from '../filter/attribute.js';
import type { Axis, Filter } from '../filter/box.js';
import { coordinate } from '../filter/evaluate.js';
import { condition, type Span, ticks } from './axes.js';

type Pair = [number, number];

export interface Scene {
  axes?: [Axis, Axis];
  /** Samples of the whole stream. */
  seen: readonly object[];
  /** What the subscription has delivered. */
  matched: readonly object[];
  filter?: Filter;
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

/** Events on two axes. Dragging a rectangle calls back with its filter, as text. */
export class ScatterPlot {
  private scene: Scene = { seen: [], matched: [], notice: '' };
  private spans: Span[] | undefined;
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
    const { axes, notice } = this.scene;
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const context = canvas.getContext('2d');
    if (context === null) return;
    context.scale(devicePixelRatio, devicePixelRatio);
    const [seen, matched] = [this.scene.seen, this.scene.matched].map((events) =>
      axes ? pointsOf(events, axes) : [],
    );
    // The axes hold still under a drag.
    if (this.drag === undefined) this.spans = spansOf([...seen, ...matched]);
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
      point.map((value, i) => clamp(rescale(value, spans[i], this.pixels(i)), this.pixels(i))) as Pair;
    this.drawGrid(context, axes, spans);
    this.drawDots(context, seen.map(toPixels), 'muted', 2, 0.55);
    this.drawDots(context, matched.map(toPixels), 'accent', 2.4, 0.75);
    this.drawDots(context, matched.slice(-FRESH).map(toPixels), 'text', 3, 0.9);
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

  private drawDots(
    context: CanvasRenderingContext2D,
    dots: Pair[],
    colour: string,
    radius: number,
    alpha: number,
  ): void {
    context.fillStyle = this.colour(colour);
    context.globalAlpha = alpha;
    for (const [x, y] of dots) {
      context.beginPath();
      context.arc(x, y, radius, 0, 2 * Math.PI);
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

function pointsOf(events: readonly object[], axes: Axis[]): number[][] {
  return events
    .map((event) => axes.map(({ attribute, kind }) => coordinate(readAttribute(event, attribute), kind)))
    .filter((point) => point.every(Number.isFinite));
}

function spansOf(points: number[][]): Span[] | undefined {
  if (points.length === 0) return undefined;
  return [0, 1].map((axis) => {
    const values = points.map((point) => point[axis]);
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const margin = (high - low) * 0.05 || Math.max(1, Math.abs(low) * 1e-9);
    return [low - margin, high + margin];
  });
}

/** The low and high corner of each box that bounds either axis. */
function cornersOf(filter: Filter, axes: Axis[]): number[][][] {
  return filter.flatMap((box) => {
    const places = axes.map(({ attribute }) => box.axes.findIndex((axis) => axis.attribute === attribute));
    const corner = (end: number, open: number): number[] =>
      places.map((at) => (at < 0 ? open : box.bounds[2 * at + end]));
    return places.some((at) => at >= 0) ? [[corner(0, -Infinity), corner(1, Infinity)]] : [];
  });
}

function rescale(value: number, from: Span, to: Span): number {
  return to[0] + ((value - from[0]) / (from[1] - from[0])) * (to[1] - to[0]);
}

function clamp(value: number, [a, b]: Span): number {
  return Math.min(Math.max(a, b), Math.max(Math.min(a, b), value));
}
