import type { Change } from '../protocol/messages.js';
import type { CellRows } from './live-aggregate.js';

const NO_CELLS: CellRows = new Map();

/** Turns the successive rows of a live aggregate into the changes of one subscription. It copies no rows. */
export class CellChanges {
  private shown = NO_CELLS;

  /**
   * The changes from the rows given last time, exits first. An exit has the cell's last row. Take all of them
   * before the next call. A subscription that is behind may leave out any set of rows.
   */
  to(rows: CellRows): Iterable<[change: Change, key: string, text: string]> {
    const before = this.shown;
    this.shown = rows;
    return before === rows ? [] : changesBetween(before, rows);
  }
}

function* changesBetween(before: CellRows, after: CellRows): Generator<[Change, string, string], void> {
  for (const [key, text] of before) if (!after.has(key)) yield ['exit', key, text];
  for (const [key, text] of after) {
    const last = before.get(key);
    if (last !== text) yield [last === undefined ? 'enter' : 'move', key, text];
  }
}
