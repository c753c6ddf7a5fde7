import type { Client } from '../client/browser.js';
import { coalesced, systemClock } from '../core/clock.js';
import type { Axis, Filter } from '../filter/box.js';
import { geographicPositionOf } from '../filter/position.js';
import { stringifyJson } from '../protocol/json.js';
import { axesOf, type Span } from './axes.js';
import { byId, html, setOptions, setText } from './elements.js';
import { FencesPanel, type ShownFence } from './fences-panel.js';
import { plural, shortened } from './format.js';
import { frameAround } from './framing.js';
import { type Outline, outlinesOf } from './outlines.js';
import { Refresher } from './refresher.js';
import { ScatterPlot } from './scatter-plot.js';
import { StreamMonitor } from './stream-monitor.js';
import { loadValueDots, type ValueDots } from './value-dots.js';
import { ValuesPanel } from './values-panel.js';

/** The axes to start with, where a stream has them. */
const DEFAULT_AXES = [
  /(^|\.)(lon|lng|longitude|coordinates\.0|x)$/i,
  /(^|\.)(lat|latitude|coordinates\.1|y)$/i,
];
const REDRAW_MS = 60;
const DOTS_MS = 1500;
/** The fences that are looked at for a position, where no event has one. */
const FENCES_FOR_AXES = 20;

/** One stream: its plot with the controls, its values and its fences. */
export class StreamPanel {
  private readonly filter = byId<HTMLInputElement>('filter');
  private readonly axisSelects = [byId<HTMLSelectElement>('x'), byId<HTMLSelectElement>('y')];
  private readonly plot = new ScatterPlot(byId<HTMLCanvasElement>('plot'), (text) => {
    this.filter.value = text;
    void this.monitor?.subscribe(text);
  });
  private readonly redraw = coalesced({ ...systemClock, soon: (task) => setTimeout(task, REDRAW_MS) }, () =>
    this.draw(),
  );
  private readonly values = new ValuesPanel(() => this.redraw());
  private readonly fences: FencesPanel;
  private readonly dots = new Refresher<ValueDots>(DOTS_MS, () => this.redraw());
  /** The axes and window that the dots are for. */
  private dotsOf: string | undefined;
  private shapes: { of: readonly ShownFence[]; on: string; outlines: Outline[] } | undefined;
  private client: Client | undefined;
  private monitor: StreamMonitor | undefined;
  private axes: Axis[] = [];
  private axesPicked = false;
  /** The filter that the plot is zoomed in on. */
  private zoomedTo: Filter | undefined;

  constructor(fetchJson: <T>(path: string) => Promise<T>) {
    this.fences = new FencesPanel(fetchJson, () => this.redraw());
    for (const select of this.axisSelects) {
      select.addEventListener('change', () => {
        this.axesPicked = true;
        this.redraw();
      });
    }
    byId('refit').addEventListener('click', () => this.monitor?.clear());
    byId('zoom').addEventListener('click', () => {
      this.zoomedTo = this.zoomedTo === undefined ? this.monitor?.filter : undefined;
      this.redraw();
    });
    byId('unsubscribe').addEventListener('click', () => this.monitor?.unsubscribe());
    byId('subscribe').addEventListener('submit', (event) => {
      event.preventDefault();
      void this.monitor?.subscribe(this.filter.value);
    });
  }

  use(client: Client | undefined, stream: string): void {
    this.client = client;
    this.monitor?.unsubscribe();
    this.monitor = client && stream ? new StreamMonitor(client, stream, () => this.redraw()) : undefined;
    [this.axes, this.axesPicked, this.dotsOf, this.zoomedTo] = [[], false, undefined, undefined];
    for (const select of this.axisSelects) setOptions(select, []);
    this.dots.ask(undefined);
    this.values.use(client, stream);
    this.fences.use(this.monitor?.stream);
    void this.monitor?.sample();
  }

  /** @param fenceCount Of the stream, if that is known. */
  async tick(fenceCount: number | undefined): Promise<void> {
    this.values.tick();
    this.fences.tick(fenceCount);
    void this.dots.tick();
    await this.monitor?.sample();
  }

  private draw(): void {
    const { monitor, values, fences } = this;
    const { seen = [], matched = [], recent = [], filter } = monitor ?? {};
    this.offerAxes([...recent, ...values.listed]);
    const [x, y] = this.axisSelects.map(({ value }) =>
      this.axes.find(({ attribute }) => attribute === value),
    );
    const axes: [Axis, Axis] | undefined = x && y && [x, y];
    const outlines = this.outlinesOn(axes);
    const [chosenFence, zoomed, subscribed] = [fences.chosen?.compiled, this.zoomedTo, filter].map((each) =>
      each && axes ? outlinesOf(each, axes) : [],
    );
    const window = frameAround(chosenFence) ?? frameAround(zoomed);
    byId<HTMLButtonElement>('zoom').disabled = this.zoomedTo === undefined && subscribed.length === 0;
    setText(byId('zoom'), this.zoomedTo === undefined ? 'Zoom in' : 'Zoom out');
    this.askForDots(values.listed.length > 0 ? axes : undefined, window);
    const { dots = [], note } = this.dots.value ?? {};
    const empty =
      seen.length + values.listed.length === 0
        ? 'No values or recent events on this stream.'
        : 'Nothing here has numbers on both axes.';
    const notice = monitor === undefined ? 'Name a stream to see it.' : empty;
    const { found } = values;
    this.plot.show({
      axes,
      seen,
      matched,
      filter,
      values: dots,
      found,
      fences: outlines,
      chosenFence,
      window,
      notice,
    });
    setText(byId('key-values'), dots.length > 0 ? `current values${note ? `, ${note}` : ''}` : '');
    setText(byId('key-seen'), seen.length > 0 ? 'sampled events' : '');
    setText(byId('key-fences'), outlines.length > 0 ? plural(outlines.length, 'fence shape') : '');
    const warnings = [...new Set([...(monitor?.warnings ?? []), this.dots.failure])].flatMap(
      (text) => text ?? [],
    );

    byId<HTMLButtonElement>('unsubscribe').disabled = filter === undefined;
    setText(byId('tally'), monitor === undefined ? '' : tallyOf(monitor));
    const latest = (filter === undefined ? recent : matched).at(-1);
    setText(byId('latest'), latest === undefined ? '' : shortened(stringifyJson(latest), 400));
    const hints = byId('hints');
    if (hints.textContent !== warnings.join(''))
      hints.replaceChildren(...warnings.map((text) => html('li', text)));
  }

  private outlinesOn(axes: Axis[] | undefined): Outline[] {
    const [of, on] = [this.fences.all, JSON.stringify(axes ?? [])];
    if (this.shapes?.of !== of || this.shapes.on !== on)
      this.shapes = {
        of,
        on,
        outlines: axes ? of.flatMap(({ compiled }) => outlinesOf(compiled, axes)) : [],
      };
    return this.shapes.outlines;
  }

  private askForDots(axes: Axis[] | undefined, window: Span[] | undefined): void {
    const { client, monitor } = this;
    const wanted = axes && JSON.stringify([axes, window]);
    if (wanted === this.dotsOf) return;
    this.dotsOf = wanted;
    this.dots.ask(client && monitor && axes && (() => loadValueDots(client, monitor.stream, axes, window)));
  }

  /** An attribute that is in use stays on offer, even if the latest events lack it. */
  private offerAxes(events: object[]): void {
    const first = this.axes.length === 0;
    const fenced = this.fences.all.slice(0, FENCES_FOR_AXES).flatMap(({ compiled }) => compiled);
    const { x, y } = geographicPositionOf(fenced) ?? {};
    const position = x && y ? [x, y] : [];
    const ofFences = position.map((attribute): Axis => ({ attribute, kind: 'number' }));
    const chosen = this.axes.filter(({ attribute }) =>
      this.axisSelects.some(({ value }) => value === attribute),
    );
    const byName = new Map([...chosen, ...axesOf(events), ...ofFences].map((axis) => [axis.attribute, axis]));
    this.axes = [...byName.values()];
    const names = [...byName.keys()];
    const options = names.toSorted().map((name): [string, string] => [name, shortened(name, 60)]);
    this.axisSelects.forEach((select, i) => {
      setOptions(select, options);
      // Samples, values and fences arrive in any order, and the first may lack a position.
      const usual = position[i] ?? names.find((name) => DEFAULT_AXES[i].test(name));
      if (first || (!this.axesPicked && usual !== undefined && !DEFAULT_AXES[i].test(select.value)))
        select.value = usual ?? names[i] ?? names[0] ?? '';
    });
  }
}

function tallyOf({ filter, seenCount, matchedCount }: StreamMonitor): string {
  if (filter === undefined) return 'Drag a rectangle to subscribe.';
  // A confined token is not told the whole stream's count.
  const seen = Math.max(seenCount, matchedCount);
  return `Subscribed: ${matchedCount.toLocaleString('en')} matched of ${plural(seen, 'event')} seen.`;
}
