import type { Client } from '../client/browser.js';
import type { Survey } from '../server/routes.js';
import { byId, setChildCount, setOptions, setText } from './elements.js';
import { compactNumber, shortened } from './format.js';
import { Rates } from './rates.js';
import { Refresher } from './refresher.js';

const REFRESH_MS = 3000;
const BUTTONS = 6;
const SUGGESTIONS = 200;
const COUNTED_STREAMS = 20;

interface StreamFigures {
  name: string;
  /** Events a second. */
  rate: number;
  /** Events of its live sources. */
  events: number;
  values: number;
  fences: number;
}

/** Which stream the page shows: the busiest, until the user names another. */
export class StreamPicker {
  private readonly field = byId<HTMLInputElement>('stream');
  private readonly listed = new Refresher<StreamFigures[]>(REFRESH_MS, () => this.rank());
  private rates = new Rates();
  private survey: Survey | undefined;
  private surveys = 0;
  private byName = new Map<string, StreamFigures>();
  private stream = '';
  /** Rates take two surveys, so the page opens on a guess. After that it does not change under the user. */
  private settled = false;

  constructor(private readonly chosen: (stream: string) => void) {
    this.field.addEventListener('change', () => this.choose(this.field.value));
    for (const type of ['pointerdown', 'keydown', 'input'])
      byId('stream-parts').addEventListener(type, () => {
        this.settled ||= this.stream !== '' || type === 'input';
      });
  }

  /** What an earlier token showed is forgotten. */
  use(client: Client | undefined): void {
    if (client === undefined) {
      [this.rates, this.survey, this.surveys, this.settled] = [new Rates(), undefined, 0, false];
      this.choose('');
    }
    this.listed.ask(client && (() => listStreams(client)));
  }

  figuresOf(stream: string): StreamFigures | undefined {
    return this.byName.get(stream);
  }

  tick(): void {
    void this.listed.tick();
  }

  show(survey: Survey): void {
    if (survey.time === this.survey?.time) return;
    this.survey = survey;
    this.surveys++;
    const totals = survey.brokers.flatMap(({ id, published }) =>
      published.map(([stream, events]): [string, number] => [totalName(id, stream), events]),
    );
    this.rates.add(survey.time, new Map(totals));
    this.rank();
  }

  private choose(stream: string): void {
    this.field.value = stream;
    if (stream === this.stream) return;
    this.stream = stream;
    this.chosen(stream);
    this.rank();
  }

  private rank(): void {
    const { value: listed } = this.listed;
    const visible = new Set(listed?.map(({ name }) => name));
    this.byName = new Map(listed?.map((stream) => [stream.name, { ...stream }]));
    for (const { id, published } of this.survey?.brokers ?? []) {
      for (const [name, events] of published) {
        const figures = this.byName.get(name) ?? { name, rate: 0, events: 0, values: 0, fences: 0 };
        figures.rate += this.rates.perSecond(totalName(id, name));
        figures.events += events;
        this.byName.set(name, figures);
      }
    }
    const ranked = [...this.byName.values()].sort(busiestFirst);
    setOptions(
      byId<HTMLDataListElement>('streams'),
      sortedByName(ranked.slice(0, SUGGESTIONS)).map(({ name }) => [name, '']),
    );
    this.showButtons(sortedByName(ranked.slice(0, BUTTONS)));
    // A token may monitor streams that it may not read.
    const busiest = ranked.find(({ name }) => visible.has(name)) ?? ranked[0];
    if (this.settled || busiest === undefined || (listed ?? this.listed.failure) === undefined) return;
    if (this.surveys === 0 && this.stream !== '') return;
    this.settled = this.surveys > 1;
    this.choose(busiest.name);
  }

  private showButtons(streams: StreamFigures[]): void {
    for (const [i, button] of setChildCount(byId('busiest'), streams.length, 'button').entries()) {
      const { name, rate, values, fences } = streams[i];
      const figures = [
        rate > 0 && `${compactNumber(rate)}/s`,
        values > 0 && `${compactNumber(values)} ${values === 1 ? 'value' : 'values'}`,
        fences > 0 && `${compactNumber(fences)} ${fences === 1 ? 'fence' : 'fences'}`,
      ];
      const [title, detail] = setChildCount(button, 2, 'span');
      setText(title, shortened(name, 30));
      setText(detail, figures.filter(Boolean).join(' · ') || 'quiet');
      button.ariaPressed = String(name === this.stream);
      button.onclick = () => {
        this.settled = true;
        this.choose(name);
      };
    }
  }
}

/** The list has no count of values for a confined token, so the first few streams are asked for its own. */
async function listStreams(client: Client): Promise<StreamFigures[]> {
  const listed: StreamFigures[] = [];
  let counted = 0;
  for (const { name, values, fences } of (await client.streams()).streams) {
    const asks = values === undefined && counted++ < COUNTED_STREAMS;
    const own = asks ? (await client.query(name, undefined, { count: true })).count : values;
    listed.push({ name, values: own ?? 0, fences, rate: 0, events: 0 });
  }
  return listed;
}

function totalName(broker: string, stream: string): string {
  return JSON.stringify([broker, stream]);
}

function busiestFirst(a: StreamFigures, b: StreamFigures): number {
  return b.rate - a.rate || b.events + b.values - a.events - a.values || b.fences - a.fences;
}

/** In an order that holds still while rates change. */
function sortedByName(streams: StreamFigures[]): StreamFigures[] {
  return streams.sort((a, b) => a.name.localeCompare(b.name));
}
