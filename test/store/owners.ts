/** Set-up for the model tests: a few owners, their publishers, and what they hold. */

import { parseFilter } from '../../src/filter/parse.js';
import { parseQuery } from '../../src/query/query.js';
import { WriteQueue } from '../../src/store/write-queue.js';
import { blockOf, range, type World } from '../log/world.js';

const TRIANGLE = [
  [-90, -30],
  [90, -30],
  [0, 60],
];

/** Up to three brokers, all neighbours, so each holds every value. */
export async function mesh(world: World, size: number, options = {}) {
  const brokers = [];
  /** The batches that owners have published, in order. */
  const batches = [];
  const join = () => {
    const broker = world.broker({
      ...options,
      at: TRIANGLE[brokers.length],
      timers: { query: 200, ...options.timers },
    });
    broker.fanouts.offer = ({ id, origin }, { batch }) =>
      batch && origin.id === broker.id && batches.push({ ...batch, source: id });
    for (const other of brokers) world.link(broker, other);
    brokers.push(broker);
    return broker;
  };
  for (const _ of range(size)) join();
  await world.run(600);
  return { brokers, batches, join };
}

export function writer({ context, values }, publisher: string) {
  const queue = new WriteQueue(context, values.router);
  const answers = [];
  let next = 1;
  /** Sets the keys to `v`, or deletes them without one. */
  const write = (keys: string[], v?: unknown, { done = () => {}, ...rest } = {}) => {
    const numbers = keys.map(() => next++);
    const content = v === undefined ? {} : { attribute: 'k', events: blockOf(keys.map((k) => ({ k, v }))) };
    const request = {
      stream: 's',
      publisher,
      keys,
      numbers,
      appliedFrom: 0,
      stamp: context.mesh.versions.next(),
      ttl: 0,
      ...content,
      ...rest,
    };
    queue.push(request, (error) => {
      answers.push(error?.code ?? 'ok');
      done();
    });
  };
  return { write, answers };
}

export function heldBy({ values }, key: string) {
  const text = values.store.tables.get('s')?.items.get(key)?.text;
  return text && JSON.parse(text).v;
}

export async function query(world: World, { values, context }) {
  const answers = [];
  const deadline = context.clock.now() + 1000;
  values.queries.ask('s', parseQuery({}, 1000), parseFilter({}), deadline, (answer) => answers.push(answer));
  while (answers.length === 0) await world.run(10);
  const [{ result, partial }] = answers;
  return { partial, values: new Map(result.rows.map(({ key, text }) => [key, JSON.parse(text).v])) };
}

export const KEYS = range(12).map((i) => `k${i}`);
