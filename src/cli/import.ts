/** `rangecast import`: stores what `export` printed. It succeeds only once all of it is acknowledged. */

import { Command } from 'commander';
import type { Client, ListedFence } from '../client/node.js';
import { type InputFile, openInput } from '../input/read-events.js';
import { decodeText } from '../input/text.js';
import { stringifyJson } from '../protocol/json.js';
import { type ConnectionFlags, reconnectOption, withClient, withConnectionFlags } from './connection.js';
import { type ExportedValue, keyAttributeOf, parseExportLine } from './export-format.js';
import { plural, printResults, withProgress } from './output.js';

/** Twice the largest frame that a broker takes by default. */
const MAX_LINE = 32 * 1024 * 1024;
/** Lines that are sent together. */
const BATCH = { lines: 10_000, characters: 4 * 1024 * 1024 };

const EXAMPLES = `
It replaces the values and fences that the input names, and leaves others alone, so it can be run again.

Examples:
  rangecast import < backup.jsonl`;

export function importCommand(): Command {
  const command = new Command('import')
    .description('store the values and fences that export has printed')
    .argument('[FILE]', 'standard input when absent or "-"')
    .addHelpText('after', EXAMPLES);
  withConnectionFlags(command).addOption(reconnectOption('ends'));
  return command.action(async (path: string | undefined, flags: ConnectionFlags) => {
    const input = await openInput(path);
    const batch = new ImportBatch();
    const { tally } = batch;
    const progress = (): string =>
      `imported ${plural(tally.values, 'value')} and ${plural(tally.fences, 'fence')}`;
    // A refusal also rejects the call that it answers.
    const job = withClient(
      flags,
      (client) => importAll(client, input, batch),
      () => {},
    );
    await withProgress(progress, job).catch((error: Error) => {
      throw tally.values + tally.fences === 0
        ? error
        : new Error(`${error.message} (${progress()})`, { cause: error });
    });
    await printResults([tally]);
  });
}

async function importAll(client: Client, input: InputFile, batch: ImportBatch): Promise<void> {
  let number = 0;
  let whole: boolean | undefined;
  for await (const text of linesOf(input)) {
    number++;
    if (text.trim() === '') continue;
    try {
      const line = parseExportLine(text);
      if ('value' in line) batch.addValue(line, text.length);
      else if ('fence' in line) batch.addFence(line.fence, text.length);
      else if ('export' in line && whole === false) break;
      else whole = 'end' in line;
    } catch (error) {
      await batch.send(client);
      throw new Error(`${input.name}: line ${number}: ${(error as Error).message}`);
    }
    if (batch.full) await batch.send(client);
  }
  await batch.send(client);
  if (whole === false) throw new Error(`${input.name}: the export was cut off before its last line`);
  if (number === 0) throw new Error(`${input.name}: it is empty`);
}

async function* linesOf(input: InputFile): AsyncGenerator<string> {
  let rest = '';
  for await (const text of decodeText(input.bytes, 'utf-8', () => {})) {
    const lines = text.split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop() as string;
    if (rest.length > MAX_LINE)
      throw new Error(`${input.name}: a line is longer than ${MAX_LINE} characters`);
    yield* lines;
  }
  if (rest !== '') yield rest;
}

/** Gathers the values that one publish can carry: those with the same stream, key attribute and `ttl`. */
class ImportBatch {
  readonly tally = { values: 0, fences: 0 };
  private groups = new Map<string, { stream: string; key: string; ttl?: number; texts: string[] }>();
  private fences: ListedFence[] = [];
  private attribute = 'id';
  private lines = 0;
  private characters = 0;

  get full(): boolean {
    return this.lines >= BATCH.lines || this.characters >= BATCH.characters;
  }

  addValue(line: ExportedValue, length: number): void {
    const { stream, ttl, value } = line;
    this.attribute = keyAttributeOf(line, this.attribute);
    const name = JSON.stringify([stream, this.attribute, ttl]);
    const group = this.groups.get(name) ?? { stream, key: this.attribute, ttl, texts: [] };
    this.groups.set(name, group);
    group.texts.push(stringifyJson(value));
    this.count(length);
  }

  addFence(fence: ListedFence, length: number): void {
    this.fences.push(fence);
    this.count(length);
  }

  /** Values go first, so that a key which is inside a fence enters it once, with the reason `filter`. */
  async send(client: Client): Promise<void> {
    const { groups, fences, tally } = this;
    [this.groups, this.fences, this.lines, this.characters] = [new Map(), [], 0, 0];
    await Promise.all(
      Array.from(groups.values(), async ({ stream, key, ttl, texts }) => {
        await client.publishJson(stream, texts, { key, ttl });
        tally.values += texts.length;
      }),
    );
    await Promise.all(
      fences.map(async (fence) => {
        await client.fence(fence.stream, fence).catch(({ message }: Error) => {
          throw new Error(`the fence ${JSON.stringify(fence.name)}: ${message}`);
        });
        tally.fences++;
      }),
    );
  }

  private count(length: number): void {
    this.lines++;
    this.characters += length;
  }
}
