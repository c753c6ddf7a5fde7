import { expect, it } from 'vitest';
import { Scheduler } from '../../src/core/scheduler.js';

/** A clock that only work moves, and whose loop a test turns by hand. */
function setUp() {
  let tasks = [];
  const clock = { time: 0, now: () => clock.time, soon: (task) => tasks.push(task) };
  const log = [];
  const turn = () => {
    const due = tasks;
    tasks = [];
    for (const task of due) task();
    return log.splice(0).join('');
  };
  function* work(name, steps, ms = 4) {
    for (let step = 0; step < steps; step++) {
      if (step > 0) yield;
      clock.time += ms;
      log.push(name);
    }
    return name.toUpperCase();
  }
  return { scheduler: new Scheduler(clock, 10), log, turn, work, idle: () => tasks.length === 0 };
}

it('finishes short work at once, and gives long work a turn each in order', () => {
  const { scheduler, log, turn, work, idle } = setUp();
  for (const [name, steps] of [
    ['s', 1],
    ['a', 6],
    ['b', 4],
  ])
    scheduler.run(work(name, steps), (result) => log.push(result));
  expect(log.splice(0).join('')).toBe('sSaa');
  expect([turn(), turn(), turn(), turn(), idle()]).toEqual(['aaa', 'bbb', 'aAbB', '', true]);
});

it('lets the loop come round once more after a very long piece of work', () => {
  const { scheduler, turn, work } = setUp();
  scheduler.run(work('a', 2, 50));
  expect([turn(), turn()]).toEqual(['a', 'a']);
});
