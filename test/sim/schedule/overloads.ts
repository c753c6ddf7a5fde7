import { seeded } from '../random.js';
import type { Schedule, Step } from './schedule.js';

/**
 * In some schedules, overloads the brokers that library clients first connect to, around the time of a step.
 * It has a generator of its own, so the other steps are the same with and without.
 */
export function withOverloads(schedule: Schedule): Schedule {
  const random = seeded(schedule.seed + 2 ** 33);
  if (random() < 0.6) return schedule;
  const { steps } = schedule;
  const overloads = steps.flatMap((step): Step[] => {
    if (step.do !== 'connect' || step.kind !== 'library') return [];
    const at = Math.max(step.at, steps[Math.floor(random() * steps.length)].at - 4000);
    return [{ at, do: 'overload', broker: step.broker, ms: 5000 + Math.floor(random() * 10_000) }];
  });
  return { ...schedule, steps: [...steps, ...overloads].sort((a, b) => a.at - b.at) };
}
