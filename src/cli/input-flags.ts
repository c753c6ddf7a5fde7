/** The flags that settle how a file is read. Their names are those of `ReadOptions`. */

import { type Command, InvalidArgumentError, Option } from 'commander';
import { isEncoding } from '../input/text.js';
import { collect, wholeNumber } from './arguments.js';

export function withInputFlags(command: Command): Command {
  return command
    .optionsGroup('Input:')
    .addOption(
      new Option('--format <FORMAT>', 'instead of detecting it').choices(['json', 'csv', 'tsv', 'gpx']),
    )
    .option(
      '--encoding <NAME>',
      'for text that is neither Unicode nor Windows-1252, such as shift_jis',
      encoding,
    )
    .option('--each <ATTR>', 'the events are in this array of a JSON object, or these GPX points')
    .option('--skip-bad-rows', 'report a bad row and go on, instead of stopping')
    .optionsGroup('Tables:')
    .option('--delimiter <CHAR>', 'what separates cells: one character, or "tab"', delimiter)
    .addOption(new Option('--decimal <MARK>', 'the decimal mark').choices(['point', 'comma']))
    .addOption(
      new Option('--dates <ORDER>', 'convert dates like 01/02/2024 to ISO 8601').choices([
        'dmy',
        'mdy',
        'ymd',
      ]),
    )
    .option('--header-line <N>', 'the line that names the columns', wholeNumber)
    .option('--columns <A,B,…>', 'names for a table with no header, or in place of --header-line', columns)
    .option('--text <COLUMN>', 'keep this column as text; may be repeated', collect)
    .option('--number <COLUMN>', 'read this column as numbers; may be repeated', collect);
}

function encoding(name: string): string {
  if (isEncoding(name)) return name;
  throw new InvalidArgumentError('Expected a name such as windows-1252, shift_jis or gbk.');
}

function delimiter(text: string): string {
  if (text === 'tab' || text === '\\t') return '\t';
  if (/^[^"\r\n]$/.test(text)) return text;
  throw new InvalidArgumentError('Expected one character, or "tab".');
}

function columns(text: string): string[] {
  const names = text.split(',').map((name) => name.trim());
  if (!names.includes('') && new Set(names).size === names.length) return names;
  throw new InvalidArgumentError('Each column needs a name of its own.');
}
