import type { Client, QueryResult } from '../client/browser.js';
import { stringifyJson } from '../protocol/json.js';
import { byId, setText } from './elements.js';
import { pageRange, shortened } from './format.js';
import { Refresher } from './refresher.js';
import { showTable } from './table.js';

const REFRESH_MS = 1500;
const PAGE_ROWS = 8;
const COLUMNS = 12;
const FOUND_LENGTH = 10_000;
const PARTIAL = 'A broker is out of reach, so some may be missing.';

interface ListedValues extends QueryResult {
  /** The values on the pages before it. */
  skipped: number;
}

/** A stream's current values, a page at a time in the order of their keys, and the look-up of one key. */
export class ValuesPanel {
  private readonly field = byId<HTMLInputElement>('key');
  private readonly page = new Refresher<ListedValues>(REFRESH_MS, () => this.draw());
  private readonly lookUp = new Refresher<QueryResult>(REFRESH_MS, () => this.draw());
  private source: [Client, stream: string] | undefined;
  /** Where each page up to this one starts. */
  private starts: { after?: string; skipped: number }[] = [];
  private key = '';

  constructor(private readonly changed: () => void) {
    byId('look-up').addEventListener('submit', (event) => {
      event.preventDefault();
      this.find(this.field.value);
    });
    this.field.addEventListener('input', () => this.field.value === '' && this.find(''));
    byId('values-back').addEventListener('click', () => this.turnTo(this.starts.slice(0, -1)));
    byId('values-next').addEventListener('click', () => {
      const { next, skipped = 0, events = [] } = this.page.value ?? {};
      if (next === undefined || skipped !== this.starts.at(-1)?.skipped) return;
      this.turnTo([...this.starts, { after: next, skipped: skipped + events.length }]);
    });
  }

  get listed(): object[] {
    return this.page.value?.events ?? [];
  }

  get found(): object | undefined {
    return this.lookUp.value?.events[0];
  }

  use(client: Client | undefined, stream: string): void {
    this.source = client && stream ? [client, stream] : undefined;
    this.page.ask(undefined);
    this.turnTo([{ skipped: 0 }]);
    this.find('');
  }

  tick(): void {
    void this.page.tick();
    void this.lookUp.tick();
  }

  private turnTo(starts: ValuesPanel['starts']): void {
    if (this.source === undefined || starts.length === 0) return;
    const [client, stream] = this.source;
    const { after, skipped } = starts[starts.length - 1];
    this.starts = starts;
    this.page.ask(async () => {
      const [page, { count }] = await Promise.all([
        client.query(stream, undefined, { limit: PAGE_ROWS, after, keys: true }),
        client.query(stream, undefined, { count: true }),
      ]);
      return { ...page, count, skipped };
    }, 'until answered');
  }

  private find(key: string): void {
    const [client, stream = ''] = this.source ?? [];
    this.field.value = this.key = key;
    this.lookUp.ask(client && key !== '' ? () => client.query(stream, undefined, { get: key }) : undefined);
  }

  private draw(): void {
    const { value, failure } = this.page;
    const { events = [], keys = [], count = 0, skipped = 0, next, partial } = value ?? {};
    const names = [...new Set(events.flatMap((event) => Object.keys(event).slice(0, COLUMNS)))];
    // The attribute that holds the key would repeat the first column.
    const keyName = names.find((name) => events.every((event, i) => cellOf(event, name) === keys[i]));
    const columns = names.filter((name) => name !== keyName).slice(0, COLUMNS);
    const rows = events.map((event, i) => ({
      cells: [keys[i], ...columns.map((name) => cellOf(event, name))],
      mark: keys[i] === this.key ? ('chosen' as const) : undefined,
      choose: () => this.find(keys[i] === this.key ? '' : keys[i]),
    }));
    showTable(byId('values'), ['key', ...columns], rows);
    setText(byId('values-count'), rows.length > 0 ? pageRange(skipped, rows.length, count) : '');
    const none =
      skipped > 0 ? 'No more values.' : 'No current values. Events that are published with a key make them.';
    setText(byId('values-note'), failure ?? (partial ? PARTIAL : value && rows.length === 0 ? none : ''));
    byId<HTMLButtonElement>('values-back').disabled = skipped === 0;
    byId<HTMLButtonElement>('values-next').disabled = next === undefined;
    setText(byId('found'), this.foundText());
    this.changed();
  }

  private foundText(): string {
    const { value, failure } = this.lookUp;
    if (failure !== undefined || value === undefined) return failure ?? '';
    if (value.events.length > 0) return shortened(stringifyJson(value.events[0]), FOUND_LENGTH);
    return `No value has the key ${JSON.stringify(shortened(this.key, 100))}.${value.partial ? ` ${PARTIAL}` : ''}`;
  }
}

function cellOf(event: Record<string, unknown>, name: string): string {
  if (!Object.hasOwn(event, name)) return '';
  const value = event[name];
  return typeof value === 'string' ? value : stringifyJson(value);
}
