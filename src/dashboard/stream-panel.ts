import type { Client } from '../client/browser.js';
import { coalesced, systemClock } from '../core/clock.js';
import type { Axis } from '../filter/box.js';
import { stringifyJson } from '../protocol/json.js';
import { axesOf } from './axes.js';
import { byId, html, setOptions, setText } from './elements.js';
import { counted, shortened } from './figures.js';
import { ScatterPlot } from './scatter-plot.js';
import { Watch } from './watch.js';

/** The axes to start with, where a stream has them. */
const FAVOURITES = [
  /(^|\.)(lon|lng|longitude|coordinates\.0|x)$/i,
  /(^|\.)(lat|latitude|coordinates\.1|y)$/i,
];
const REDRAW_MS = 60;

/** The scatter plot of one stream, with its controls. */
export class StreamPanel {
  private readonly stream = byId<HTMLInputElement>('stream');
  private readonly filter = byId<HTMLInputElement>('filter');
  private readonly pickers = [byId<HTMLSelectElement>('x'), byId<HTMLSelectElement>('y')];
  private readonly plot = new ScatterPlot(byId<HTMLCanvasElement>('plot'), (text) => {
    this.filter.value = text;
    void this.watch?.subscribe(text);
  });
  private client: Client | undefined;
  private watch: Watch | undefined;
  private axes: Axis[] = [];
  private readonly redraw = coalesced({ ...systemClock, soon: (task) => setTimeout(task, REDRAW_MS) }, () =>
    this.draw(),
  );

  constructor() {
    this.stream.addEventListener('change', () => this.restart());
    for (const picker of this.pickers) picker.addEventListener('change', () => this.redraw());
    byId('refit').addEventListener('click', () => this.watch?.clear());
    byId('unsubscribe').addEventListener('click', () => this.watch?.unsubscribe());
    byId('subscribe').addEventListener('submit', (event) => {
      event.preventDefault();
      void this.watch?.subscribe(this.filter.value);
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
    await this.watch?.sample();
  }

  private restart(): void {
    const { client, stream } = this;
    this.watch?.unsubscribe();
    this.watch = client && stream.value ? new Watch(client, stream.value, () => this.redraw()) : undefined;
    this.axes = [];
    for (const picker of this.pickers) setOptions(picker, []);
    this.redraw();
    void this.sample();
  }

  private draw(): void {
    const { watch } = this;
    const { seen = [], matched = [], recent = [], warnings = [], filter } = watch ?? {};
    this.offerAxes(recent);
    const [x, y] = this.pickers.map(({ value }) => this.axes.find(({ attribute }) => attribute === value));
    const empty =
      seen.length === 0 ? 'No recent events on this stream.' : 'These events hold no numbers on both axes.';
    const notice = watch === undefined ? 'Name a stream to see its events.' : empty;
    this.plot.show({ axes: x && y && [x, y], seen, matched, filter, notice });

    byId<HTMLButtonElement>('unsubscribe').disabled = filter === undefined;
    setText(byId('tally'), watch === undefined ? '' : tallyOf(watch));
    const latest = (filter === undefined ? recent : matched).at(-1);
    setText(byId('latest'), latest === undefined ? '' : shortened(stringifyJson(latest), 400));
    const hints = byId('hints');
    if (hints.textContent !== warnings.join(''))
      hints.replaceChildren(...warnings.map((text) => html('li', text)));
  }

  /** An attribute that is in use stays on offer, even if the latest events lack it. */
  private offerAxes(events: object[]): void {
    const first = this.axes.length === 0;
    const chosen = this.axes.filter(({ attribute }) => this.pickers.some(({ value }) => value === attribute));
    const byName = new Map([...chosen, ...axesOf(events)].map((axis) => [axis.attribute, axis]));
    this.axes = [...byName.values()];
    const names = [...byName.keys()];
    const options = names.toSorted().map((name): [string, string] => [name, shortened(name, 60)]);
    this.pickers.forEach((picker, i) => {
      setOptions(picker, options);
      if (first) picker.value = names.find((name) => FAVOURITES[i].test(name)) ?? names[i] ?? names[0] ?? '';
    });
  }
}

function tallyOf({ filter, seenCount, matchedCount }: Watch): string {
  if (filter === undefined) return 'Grey points are samples. Drag a rectangle to subscribe to it.';
  // A confined token is not told the whole stream's count.
  const seen = Math.max(seenCount, matchedCount);
  return `Subscribed: ${matchedCount.toLocaleString('en')} matched of ${counted(seen, 'event')} seen.`;
}
