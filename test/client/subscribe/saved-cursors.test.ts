import { setImmediate as turn } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { ClientCursor } from '../../../src/client/subscribe/cursor.js';
import { Deferred } from '../../../src/core/deferred.js';
import { Cluster } from '../../sim/cluster.js';
import { docText } from '../../support/docs.js';
import { connected, cursor, events } from '../scripted-broker.js';

const numberIn = (text: string) => ClientCursor.parse(text, 's').toCursor().sources.x;

it("the docs' recipe resumes without a gap after its filter has been quiet for longer than the logs reach", async () => {
  const [, recipe] = /### Resuming in another process\s+```js\n([^`]+)```/.exec(docText('client.md'));
  const program = new Function(
    'client',
    'loadCursor',
    'saveCursor',
    'handle',
    `return (async () => {${recipe}})()`,
  );
  const cluster = new Cluster(1);
  const [near, far] = [cluster.add(), cluster.add()];
  const pass = (seconds: number) => cluster.run(1000 * seconds, 250);
  await pass(5);
  const publisher = cluster.client(far).client;
  const [handled, gaps] = [[], []];
  let saved: string | undefined;
  const start = (from = saved) => {
    const { client } = cluster.client(near, { onGap: (gap) => gaps.push(gap) });
    const save = (text: string) => (saved = text);
    const ended = program(
      client,
      () => from,
      save,
      (order) => handled.push(order.total),
    );
    return () => Promise.all([client.close(), ended]);
  };

  const stop = start();
  await pass(2);
  const lastEntry = (await cluster.outcome(publisher.subscribe('orders'))).entries().next();
  publisher.publish('orders', { total: 101 });
  for (let i = 0; i < 30; i++) {
    // Large, since logs expire in whole chunks.
    publisher.publish('orders', { total: 1, pad: 'x'.repeat(5000) });
    await pass(10);
  }
  await stop();
  publisher.publish('orders', { total: 102 });
  await pass(2);
  start();
  await pass(5);
  expect([handled, gaps]).toEqual([[101, 102], []]);

  // The last event's own cursor has indeed grown too old.
  start((await cluster.outcome(lastEntry)).value.cursor);
  await pass(5);
  expect(gaps).toMatchObject([{ reason: 'log_expired' }]);
});

it('a loop saves no cursor past the event that it is at', async () => {
  const rig = connected();
  const saved = [];
  const subscription = await rig.subscribe({}, undefined, { onCursor: (text) => saved.push(numberIn(text)) });
  const loop = subscription.entries();
  const next = () => loop.next().then(() => turn());
  const first = next();
  rig.socket.say(events([1, 2], [subscription.sent.id]), {
    op: 'cursor',
    stream: 's',
    cursor: cursor({ x: 9 }),
  });
  await first;
  expect(saved).toEqual([0]);
  await next();
  expect(saved).toEqual([0, 1]);
  void next();
  await turn();
  rig.socket.say({ op: 'cursor', stream: 's', cursor: cursor({ x: 20 }) });
  await turn();
  expect(saved).toEqual([0, 1, 9, 20]);
});

it('a cursor waits for async handlers, and for the last save', async () => {
  const rig = connected();
  const [saved, handling, saving] = [[], new Deferred(), new Deferred()];
  const onCursor = (text) => saved.push(numberIn(text)) > 1 && saving.promise;
  const { sent } = await rig.subscribe({}, ({ n }) => (n === 1 ? handling.promise : undefined), { onCursor });
  for (const n of [1, 2, 3]) await turn(await turn(rig.socket.say(events([n], [sent.id]))));
  expect(saved).toEqual([0]);
  await turn(handling.resolve());
  expect(saved).toEqual([0, 1]);
  await turn(saving.resolve());
  expect(saved).toEqual([0, 1, 3]);
});
