/** The flags that shape what `sub` and `query` print: some attributes, or cells in place of values. */

import { type Command, Option } from 'commander';
import type { Aggregate } from '../client/node.js';
import { attributeList, notNegative, pairs, wholeNumber, wrongUsage } from './arguments.js';

export interface ResultFlags {
  fields?: string[];
  aggregate?: Record<string, number>;
  mean?: string[];
  min?: string[];
  max?: string[];
  top?: number;
}

/** @param conflicts The flags that do not go with `--aggregate`. */
export function withResultFlags(command: Command, conflicts: string[]): Command {
  return command
    .option('--fields <ATTR,…>', 'only these attributes; the filter still sees all', attributeList)
    .addOption(
      new Option(
        '--aggregate <ATTR=WIDTH,…>',
        'a count for each occupied cell; with a width of 0, for each value',
      )
        .argParser(pairs(notNegative))
        .conflicts(['fields', ...conflicts]),
    )
    .option('--mean <ATTR,…>', 'with --aggregate: the mean of these in each cell', attributeList)
    .option('--min <ATTR,…>', 'with --aggregate: the least', attributeList)
    .option('--max <ATTR,…>', 'with --aggregate: the greatest', attributeList)
    .option('--top <N>', 'with --aggregate: only the N fullest cells', wholeNumber);
}

export function aggregateOf(
  command: Command,
  { aggregate: by, mean, min, max, top }: ResultFlags,
): Aggregate | undefined {
  if (by !== undefined) return { by, mean, min, max, top };
  if ((mean ?? min ?? max ?? top) !== undefined)
    wrongUsage(command, '--mean, --min, --max and --top need --aggregate');
  return undefined;
}
