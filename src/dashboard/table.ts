import { setChildCount, setText } from './elements.js';
import { shortened } from './format.js';

const CELL_LENGTH = 120;

export interface TableRow {
  cells: string[];
  /** A class for the row. */
  mark?: 'chosen' | 'warn';
  /** With it, the first cell is a button. */
  choose?: () => void;
}

/** Changes only the text that differs, so that a refresh keeps the user's selection and focus. */
export function showTable(table: HTMLTableElement, heads: string[], rows: TableRow[]): void {
  table.hidden = rows.length === 0;
  const [head] = setChildCount(table.createTHead(), 1, 'tr');
  for (const [i, cell] of setChildCount(head, rows.length === 0 ? 0 : heads.length, 'th').entries())
    setText(cell, shortened(heads[i], CELL_LENGTH));
  for (const [i, line] of setChildCount(
    table.tBodies[0] ?? table.createTBody(),
    rows.length,
    'tr',
  ).entries()) {
    const { cells, mark = '', choose } = rows[i];
    line.className = mark;
    for (const [column, cell] of setChildCount(line, cells.length, 'td').entries()) {
      const holder = column === 0 && choose ? setChildCount(cell, 1, 'button')[0] : cell;
      if (holder !== cell) holder.onclick = choose ?? null;
      cell.title = shortened(cells[column], 10 * CELL_LENGTH);
      setText(holder, shortened(cells[column], CELL_LENGTH));
    }
  }
}
