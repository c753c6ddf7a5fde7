/** Summing up and printing what a benchmark has measured. */

export function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

const threeDigits = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });

/** Prints rows as a Markdown table. The keys of the first are the headings. */
export function printTable(title: string, rows: readonly Record<string, string | number>[]): void {
  const headings = Object.keys(rows[0]);
  const cells = rows.map((row) =>
    Object.values(row).map((value) => (typeof value === 'number' ? threeDigits.format(value) : value)),
  );
  const widths = headings.map((heading, i) => Math.max(heading.length, ...cells.map((row) => row[i].length)));
  const line = (texts: string[]): string =>
    `| ${texts.map((text, i) => text.padEnd(widths[i])).join(' | ')} |`;
  const rule = widths.map((width) => '-'.repeat(width));
  console.log(`\n${title}\n\n${[headings, rule, ...cells].map(line).join('\n')}`);
}
