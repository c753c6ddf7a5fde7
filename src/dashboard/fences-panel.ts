import type { Filter } from '../filter/box.js';
import { parseFilter } from '../filter/parse.js';
import { stringifyJson } from '../protocol/json.js';
import type { ListedFence } from '../protocol/messages.js';
import { byId, setText } from './elements.js';
import { pageRange, shortened } from './format.js';
import { Refresher } from './refresher.js';
import { showTable } from './table.js';

const REFRESH_MS = 15_000;
const PAGE_ROWS = 5;
const FETCHED_ROWS = 500;
/** The page stops reading a stream's fences at either of these. */
const MOST_FENCES = 20_000;
const MOST_CHARACTERS = 16_000_000;
const DEFINITION_LENGTH = 2000;

export interface ShownFence extends ListedFence {
  readonly compiled: Filter;
  readonly text: string;
}

interface LoadedFences {
  fences: ShownFence[];
  note?: string;
}

interface FencePage {
  fences: ListedFence[];
  partial: boolean;
  next?: string;
}

const NONE: ShownFence[] = [];

/** A stream's fences, a page at a time, with a search by name. */
export class FencesPanel {
  private readonly search = byId<HTMLInputElement>('fence-name');
  private readonly list = new Refresher<LoadedFences>(REFRESH_MS, () => this.draw());
  private stream: string | undefined;
  private skipped = 0;
  private counted: number | undefined;
  private chosenAs: Pick<ListedFence, 'name' | 'scope'> | undefined;

  constructor(
    private readonly fetchJson: <T>(path: string) => Promise<T>,
    private readonly changed: () => void,
  ) {
    this.search.addEventListener('input', () => this.turnTo(0));
    byId('fences-back').addEventListener('click', () => this.turnTo(this.skipped - PAGE_ROWS));
    byId('fences-next').addEventListener('click', () => this.turnTo(this.skipped + PAGE_ROWS));
  }

  /** The same array until a fence changes. */
  get all(): readonly ShownFence[] {
    return this.list.value?.fences ?? NONE;
  }

  get chosen(): ShownFence | undefined {
    const { chosenAs } = this;
    return chosenAs && this.all.find(({ name, scope }) => name === chosenAs.name && scope === chosenAs.scope);
  }

  use(stream: string | undefined): void {
    [this.stream, this.skipped, this.counted, this.chosenAs] = [stream, 0, undefined, undefined];
    this.search.value = '';
    this.list.ask(stream === undefined ? undefined : () => this.load(stream));
  }

  /** @param count How many fences the stream has. A change is worth reading a short list again at once. */
  tick(count: number | undefined): void {
    if (count !== this.counted && this.list.value !== undefined && this.all.length <= FETCHED_ROWS) {
      this.counted = count;
      this.list.refresh();
    } else void this.list.tick();
  }

  /** Over HTTP, since that has pages: the client library would read a million fences to their end. */
  private async load(stream: string): Promise<LoadedFences> {
    const before = this.list.value?.fences ?? NONE;
    const known = new Map(before.map((fence) => [fence.text, fence]));
    const fences: ShownFence[] = [];
    let characters = 0;
    let after: string | undefined;
    let note: string | undefined;
    do {
      const query = new URLSearchParams({ limit: String(FETCHED_ROWS), ...(after && { after }) });
      const page: FencePage = await this.fetchJson(`fences/${encodeURIComponent(stream)}?${query}`);
      if (page.partial) note = 'A broker is out of reach, so some may be missing.';
      for (const fence of page.fences) {
        if (fences.length === MOST_FENCES || characters > MOST_CHARACTERS)
          return {
            fences: keptIfSame(before, fences),
            note: 'There are more. "rangecast fences" lists all.',
          };
        const text = stringifyJson(fence);
        characters += text.length;
        fences.push(known.get(text) ?? { ...fence, text, compiled: parseFilter(fence.filter) });
      }
      after = page.next;
    } while (after !== undefined && stream === this.stream);
    return { fences: keptIfSame(before, fences), note };
  }

  private turnTo(skipped: number): void {
    this.skipped = skipped;
    this.draw();
  }

  private draw(): void {
    const { all, chosen } = this;
    const wanted = this.search.value.toLowerCase();
    const matching = all.filter(({ name }) => name.toLowerCase().includes(wanted));
    const lastPage = PAGE_ROWS * Math.floor((matching.length - 1) / PAGE_ROWS);
    this.skipped = Math.max(0, Math.min(this.skipped, lastPage));
    const scoped = all.some(({ confine }) => confine !== undefined);
    const rows = matching.slice(this.skipped, this.skipped + PAGE_ROWS).map((fence) => ({
      cells: [...cellsOf(fence), ...(scoped ? [fence.confine?.map(filterText).join(' and ') ?? ''] : [])],
      mark: fence === chosen ? ('chosen' as const) : undefined,
      choose: () => {
        this.chosenAs = fence === chosen ? undefined : fence;
        this.draw();
      },
    }));
    showTable(byId('fences'), ['name', 'to', 'detects', 'filter', ...(scoped ? ['confined to'] : [])], rows);
    setText(
      byId('fences-count'),
      rows.length > 0 ? pageRange(this.skipped, rows.length, matching.length) : '',
    );
    const { value, failure } = this.list;
    const none = all.length === 0 ? 'No fences on this stream.' : 'No fence has that in its name.';
    setText(byId('fences-note'), failure ?? value?.note ?? (value && rows.length === 0 ? none : ''));
    setText(byId('definition'), shortened(chosen?.text ?? '', DEFINITION_LENGTH));
    byId<HTMLButtonElement>('fences-back').disabled = this.skipped === 0;
    byId<HTMLButtonElement>('fences-next').disabled = this.skipped >= lastPage;
    this.changed();
  }
}

function keptIfSame(before: ShownFence[], now: ShownFence[]): ShownFence[] {
  return before.length === now.length && now.every((fence, i) => fence === before[i]) ? before : now;
}

function cellsOf({ name, to, detect, dwell, idle, filter }: ListedFence): string[] {
  const usual = ['enter', 'exit', ...(dwell ? ['dwell'] : []), ...(idle ? ['idle'] : [])];
  return [name, to, (detect ?? usual).join(', '), filterText(filter)];
}

function filterText(filter: unknown): string {
  return typeof filter === 'string' ? filter : stringifyJson(filter ?? {});
}
