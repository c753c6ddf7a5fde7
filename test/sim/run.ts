/** Runs fault schedules by seed: `npm run simulate -- events 17`, or `values 1-1000`. */

import { runEventSchedule } from './event-schedule.js';
import { runValueSchedule } from './value-schedule.js';

const [kind, range = '1-1000'] = process.argv.slice(2);
const schedule = { events: runEventSchedule, values: runValueSchedule }[kind];
const [first, last = first] = range.split('-').map(Number);
if (schedule === undefined || !Number.isInteger(first + last)) {
  console.error('Usage: npm run simulate -- events|values [SEED | FIRST-LAST]');
  process.exit(2);
}

const totals = { schedules: 0, failed: 0, faultsInjected: 0, delivered: 0, gaps: 0 };
for (let seed = first; seed <= last; seed++) {
  const { faults, history, delivered, gaps } = await schedule(seed).catch((error) => ({
    faults: [String(error.stack)],
    history: [],
    delivered: 0,
    gaps: 0,
  }));
  totals.schedules++;
  totals.faultsInjected += history.length;
  totals.delivered += delivered;
  totals.gaps += gaps;
  if (first === last) console.error([...history, ...faults.slice(0, 20)].join('\n'));
  if (faults.length === 0) continue;
  totals.failed++;
  console.error(`seed ${seed}: ${faults.length} faults, the first: ${faults[0]}`);
}
console.log(JSON.stringify(totals));
process.exitCode = totals.failed > 0 ? 1 : 0;
