import type { Client } from '../client/browser.js';
import { coalesced, systemClock } from '../core/clock.js';
import type { Axis } from '../filter/box.js';
import { stringifyJson } from '../protocol/json.js';
import { axesOf } from './axes.js';
import { byId, html, setOptions, setText } from './elements.js';
import { plural, shortened } from './format.js';
import { ScatterPlot } from './scatter-plot.js';
import { StreamMonitor } from './stream-monitor.js';

/** The axes to start with, where a stream has them. */
const DEFAULT_AXES = [
  /(^|\.)(lon|lng|longitude|coordinates\.0|x)$/i,
  /(^|\.)(lat|latitude|coordinates\.1|y)$/i,
];
const REDRAW_MS = 60;

/** The scatter plot of one stream, with its controls. */
export class StreamPanel {
  private readonly stream = byId<HTMLInputElement>('stream');
  private readonly filter = byId<HTMLInputElement>('filter');
  private readonly axisSelects = [byId<HTMLSelectElement>('x'), byId<HTMLSelectElement>('y')];
  private readonly plot = new ScatterPlot(byId<HTMLCanvasElement>('plot'), (text) => {
    this.filter.value = text;
    void this.monitor?.subscribe(text);
  });
  private client: Client | undefined;
  private monitor: StreamMonitor | undefined;
  private axes: Axis[] = [];
  private readonly redraw = coalesced({ ...systemClock, soon: (task) => setTimeout(task, REDRAW_MS) }, () =>
    this.draw(),
  );

  constructor() {
    this.stream.addEventListener('change', () => this.restart());
    for (const select of this.axisSelects) select.addEventListener('change', () => this.redraw());
    byId('refit').addEventListener('click', () => this.monitor?.clear());
    byId('unsubscribe').addEventListener('click', () => this.monitor?.unsubscribe());
    byId('subscribe').addEventListener('submit', (event) => {
      event.preventDefault();
      void this.monitor?.subscribe(this.filter.value);
    });
  }

  use(client: Client | undefined): void {
    this.client = client;
    this.restart();
  }

  offer(streams: string[]): void {
    setOptions(
      byId<HTMLDataListElement>('streams'),
      streams.map((name) => [name, '']),
    );
    if (streams.length === 0 || this.stream.value !== '' || document.activeElement === this.stream) return;
    this.stream.value = streams[0];
    this.restart();
  }

  async sample(): Promise<void> {
    await this.monitor?.sample();
  }

  private restart(): void {
    const { client, stream } = this;
    this.monitor?.unsubscribe();
    this.monitor =
      client && stream.value ? new StreamMonitor(client, stream.value, () => this.redraw()) : undefined;
    this.axes = [];
    for (const select of this.axisSelects) setOptions(select, []);
    this.redraw();
    void this.sample();
  }

  private draw(): void {
    const { monitor } = this;
    const { seen = [], matched = [], recent = [], warnings = [], filter } = monitor ?? {};
    this.offerAxes(recent);
    const [x, y] = this.axisSelects.map(({ value }) =>
      this.axes.find(({ attribute }) => attribute === value),
    );
    const empty =
      seen.length === 0 ? 'No recent events on this stream.' : 'These events hold no numbers on both axes.';
    const notice = monitor === undefined ? 'Name a stream to see its events.' : empty;
    this.plot.show({ axes: x && y && [x, y], seen, matched, filter, notice });

    byId<HTMLButtonElement>('unsubscribe').disabled = filter === undefined;
    setText(byId('tally'), monitor === undefined ? '' : tallyOf(monitor));
    const latest = (filter === undefined ? recent : matched).at(-1);
    setText(byId('latest'), latest === undefined ? '' : shortened(stringifyJson(latest), 400));
    const hints = byId('hints');
    if (hints.textContent !== warnings.join(''))
      hints.replaceChildren(...warnings.map((text) => html('li', text)));
  }

  /** An attribute that is in use stays on offer, even if the latest events lack it. */
  private offerAxes(events: object[]): void {
    const first = this.axes.length === 0;
    const chosen = this.axes.filter(({ attribute }) =>
      this.axisSelects.some(({ value }) => value === attribute),
    );
    const byName = new Map([...chosen, ...axesOf(events)].map((axis) => [axis.attribute, axis]));
    this.axes = [...byName.values()];
    const names = [...byName.keys()];
    const options = names.toSorted().map((name): [string, string] => [name, shortened(name, 60)]);
    this.axisSelects.forEach((select, i) => {
      setOptions(select, options);
      if (first)
        select.value = names.find((name) => DEFAULT_AXES[i].test(name)) ?? names[i] ?? names[0] ?? '';
    });
  }
}

function tallyOf({ filter, seenCount, matchedCount }: StreamMonitor): string {
  if (filter === undefined) return 'Grey points are samples. Drag a rectangle to subscribe to it.';
  // A confined token is not told the whole stream's count.
  const seen = Math.max(seenCount, matchedCount);
  return `Subscribed: ${matchedCount.toLocaleString('en')} matched of ${plural(seen, 'event')} seen.`;
}
