/** Makes a failing schedule short and plain, for as long as it still fails. */

import type { Schedule, Step } from './schedule.js';

/** Fields that a step is simpler without. */
const OPTIONAL = [
  'skew',
  'elapsed',
  'drift',
  'zone',
  'sameId',
  'noJoin',
  'confined',
  'tokenMs',
  'agoMs',
  'margin',
  'count',
  'padding',
  'ttl',
];

export async function shrink(
  schedule: Schedule,
  fails: (candidate: Schedule) => Promise<boolean>,
): Promise<Schedule> {
  let best = schedule;
  /** Other steps draw other delays, so a race may need another seed to show again. */
  const attempt = async (candidate: Schedule, seeds = 1) => {
    for (let i = 0; i < seeds; i++) {
      const reseeded = { ...candidate, seed: candidate.seed + i };
      if (!(await fails(reseeded))) continue;
      best = reseeded;
      return true;
    }
    return false;
  };
  for (let before: Schedule; before !== best; ) {
    before = best;
    for (let size = Math.ceil(best.steps.length / 2); size >= 1; size = size > 1 ? Math.ceil(size / 2) : 0) {
      // From the end, since what follows a failure is never needed.
      for (let end = best.steps.length; end > 0; end -= size) {
        const from = Math.max(0, end - size);
        await attempt({ ...best, steps: best.steps.toSpliced(from, end - from) }, size > 4 ? 2 : 1);
      }
    }
    for (let i = 0; ; ) {
      const candidate = simplifications(best)[i];
      if (candidate === undefined) break;
      if (!(await attempt(candidate))) i++;
    }
  }
  return best;
}

function simplifications(schedule: Schedule): Schedule[] {
  const { limits, steps } = schedule;
  const without = <T>(fields: T, name: string) =>
    Object.fromEntries(Object.entries(fields).filter(([other]) => other !== name)) as T;
  const lists: Step[][] = [];
  if (steps.some((step) => 'journal' in step && step.journal))
    lists.push(steps.map((step) => without(step, 'journal')));
  for (const [i, step] of steps.entries()) {
    const needed = step.do === 'setClock' || step.do === 'setClientClock';
    for (const name of OPTIONAL)
      if (step[name] !== undefined && !needed) lists.push(steps.with(i, without(step, name)));
    if ('ms' in step && step.ms >= 200) lists.push(steps.with(i, { ...step, ms: Math.floor(step.ms / 2) }));
    const idle = step.at - (steps[i - 1]?.at ?? 0);
    if (idle >= 2000)
      lists.push(
        steps.map((other, j) => (j < i ? other : { ...other, at: other.at - Math.floor(idle / 2) })),
      );
  }
  return [
    ...Object.keys(limits).map((name) => ({ ...schedule, limits: without(limits, name) })),
    ...lists.map((list) => ({ ...schedule, steps: list })),
  ];
}
