import { readFileSync } from 'node:fs';

/** The text of a page in `docs/`, or of the part under one of its second-level headings. */
export function docText(page: string, heading?: string): string {
  const text = readFileSync(new URL(`../../docs/${page}`, import.meta.url), 'utf8');
  if (heading === undefined) return text;
  const section = text.split(/^## /m).find((part) => part.startsWith(`${heading}\n`));
  if (section === undefined) throw new Error(`${page} has no heading "${heading}".`);
  return section;
}

/** The cells of each table row there that starts with code. */
export function docRows(page: string, heading?: string): string[][] {
  return docText(page, heading)
    .split('\n')
    .filter((line) => line.startsWith('| `'))
    .map((line) =>
      line
        .split(/(?<!\\)\|/)
        .slice(1, -1)
        .map((cell) => cell.trim()),
    );
}

/** What a cell has between backticks. */
export function codeIn(cell: string): string[] {
  return Array.from(cell.matchAll(/`([^`]+)`/g), ([, code]) => code);
}

/** The error codes that the table of limits gives for one of them. */
export function documentedRefusals(limit: string): string[] {
  const row = docRows('settings.md', 'Limits').find(([name]) => name === `\`${limit}\``);
  return codeIn(row?.[3] ?? '');
}
