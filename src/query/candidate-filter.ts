import type { Steps } from '../core/scheduler.js';
import type { Axis, Filter } from '../filter/box.js';
import { EventBlock } from '../match/event-block.js';
import { MatchIndex } from '../match/match-index.js';
import type { Collector } from './collectors.js';
import { numberAxes } from './dimension.js';
import type { Query } from './query.js';
import { BATCH_CHARACTERS, type Item, readingCost } from './slot-table.js';
import type { WorkBudget } from './steps.js';

/** Gives 1 for each row of a block that matches, and 0 for the others. Its index is built at the first call. */
export function lazyMatcher(filter: Filter): (block: EventBlock) => Uint8Array {
  let index: MatchIndex | undefined;
  return (block) => {
    if (index === undefined) {
      index = new MatchIndex();
      index.add(filter);
    }
    const marks = new Uint8Array(block.count);
    index.select(block, marks);
    return marks;
  };
}

/** The exact test: reads the present text of candidates, and hands those that match to a collector. */
export class CandidateFilter {
  /** The filter has no conditions. */
  readonly passesAll: boolean;
  private readonly axes: Axis[];
  private readonly select: (block: EventBlock) => Uint8Array;

  constructor(
    query: Query,
    filter: Filter,
    private readonly collector: Pick<Collector, 'add'>,
    private readonly budget: WorkBudget,
  ) {
    this.passesAll = filter.some(({ axes, terms }) => axes.length === 0 && terms.length === 0);
    this.axes = 'attributes' in query ? numberAxes(query.attributes) : [];
    this.select = lazyMatcher(filter);
  }

  *check(candidates: readonly Item[]): Steps {
    for (let at = 0; at < candidates.length; ) {
      const items: Item[] = [];
      const texts: string[] = [];
      let characters = 0;
      while (at < candidates.length && characters < BATCH_CHARACTERS) {
        const item = candidates[at++];
        if (item.text === undefined) continue;
        items.push(item);
        texts.push(item.text);
        characters += item.text.length;
      }
      this.checkBlock(items, texts);
      if (this.budget.spend(readingCost(items.length, characters))) yield;
    }
  }

  private checkBlock(items: readonly Item[], texts: readonly string[]): void {
    const block = EventBlock.fromTexts(texts);
    const marks = this.passesAll ? undefined : this.select(block);
    const columns = block.numbers(this.axes);
    const point = this.axes.map(() => 0);
    for (let row = 0; row < items.length; row++) {
      if (marks?.[row] === 0) continue;
      for (let axis = 0; axis < point.length; axis++) point[axis] = columns[axis][row];
      if (!point.some(Number.isNaN)) this.collector.add(items[row], texts[row], point);
    }
  }
}
