/** `npm run simulate`: runs schedules by seed, and shrinks and prints the first that fails. */

import { fork } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import type { Failure } from '../oracle/history.js';
import { generate } from './generate.js';
import { MUTANTS } from './mutants.js';
import { runSchedule } from './run-schedule.js';
import { describeSchedule, type Schedule } from './schedule.js';
import { shrink } from './shrink.js';

const USAGE = `Usage: npm run simulate -- [SEED | FIRST-LAST | FILE.json] [options]
  --jobs N      Share the seeds among N processes
  --kind TEXT   Shrink a failure of this kind, not the first
  --no-shrink   Only list the seeds that fail
  --save FILE   Write the shrunk schedule as JSON, which can be edited and run
  --without X   Take a safeguard out: ${Object.keys(MUTANTS).join(', ')}`;

/** Room for a whole schedule, so that little of it outlives a minor collection. */
const YOUNG_HEAP = '--max-semi-space-size=128';

interface Outcome {
  seed: number;
  steps: number;
  delivered: number;
  gaps: number;
  cachedPans: number;
  /** The first of each kind. */
  failures: Failure[];
}

async function runSeed(seed: number): Promise<Outcome> {
  const schedule = generate(seed);
  const { failures, delivered, gaps, cachedPans } = await runSchedule(schedule);
  const firsts = failures.filter(({ kind }, i) => failures.findIndex((other) => other.kind === kind) === i);
  return { seed, steps: schedule.steps.length, delivered, gaps, cachedPans, failures: firsts };
}

async function runSeeds(first: number, last: number, stride: number, take: (outcome: Outcome) => unknown) {
  for (let seed = first; seed <= last; seed += stride) await take(await runSeed(seed));
}

async function runInProcesses(first: number, last: number, jobs: number, take: (outcome: Outcome) => void) {
  const runs = Array.from({ length: jobs }, async (_, job) => {
    const child = fork(
      fileURLToPath(import.meta.url),
      [
        `${first + job}-${last}`,
        `--stride=${jobs}`,
        ...(options.without ? [`--without=${options.without}`] : []),
      ],
      { execArgv: [YOUNG_HEAP] },
    );
    const [code] = await once(child.on('message', take), 'close');
    if (code !== 0) throw new Error(`The process for seeds from ${first + job} ended with ${code}.`);
  });
  await Promise.all(runs);
}

async function show(schedule: Schedule): Promise<Failure[]> {
  const { failures } = await runSchedule(schedule);
  console.error(describeSchedule(schedule));
  for (const { kind, detail } of failures.slice(0, 10)) console.error(`${kind}: ${detail}`);
  return failures;
}

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    jobs: { type: 'string', default: '1' },
    kind: { type: 'string' },
    'no-shrink': { type: 'boolean' },
    save: { type: 'string' },
    stride: { type: 'string' },
    without: { type: 'string' },
  },
});
const [target = '1-1000'] = positionals;
const [first, last = first] = target.split('-').map(Number);
const jobs = Number(options.jobs);
const known = options.without === undefined || MUTANTS[options.without]?.() !== undefined;

if (known && target.endsWith('.json')) {
  process.exitCode = (await show(JSON.parse(readFileSync(target, 'utf8')))).length > 0 ? 1 : 0;
} else if (!known || ![first, last, jobs].every(Number.isInteger) || jobs < 1 || positionals.length > 1) {
  console.error(USAGE);
  process.exitCode = 2;
} else if (options.stride) {
  await runSeeds(
    first,
    last,
    Number(options.stride),
    (outcome) => new Promise((sent) => process.send(outcome, sent)),
  );
  process.disconnect();
} else {
  const totals = { schedules: 0, failed: 0, steps: 0, delivered: 0, gaps: 0, cachedPans: 0 };
  const found: { seed: number; kind: string }[] = [];
  const take = ({ seed, failures, ...counts }: Outcome) => {
    totals.schedules++;
    totals.failed += Math.sign(failures.length);
    for (const [name, count] of Object.entries(counts)) totals[name] += count;
    for (const { kind, detail } of failures) {
      console.error(`seed ${seed}: ${kind}: ${detail}`);
      if (kind === (options.kind ?? kind)) found.push({ seed, kind });
    }
  };
  await (jobs > 1 ? runInProcesses(first, last, jobs, take) : runSeeds(first, last, 1, take));
  console.log(JSON.stringify(totals));
  process.exitCode = totals.failed > 0 ? 1 : 0;
  if (found.length > 0 && !options['no-shrink']) {
    const [{ seed, kind }] = found.sort((a, b) => a.seed - b.seed);
    console.error(`Shrinking seed ${seed}, for "${kind}".`);
    const fails = async (candidate: Schedule) =>
      (await runSchedule(candidate)).failures.some((failure) => failure.kind === kind);
    const shrunk = await shrink(generate(seed), fails);
    await show(shrunk);
    if (options.save) writeFileSync(options.save, `${JSON.stringify(shrunk)}\n`);
  }
}
