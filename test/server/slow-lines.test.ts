/** Conflation and compression over real sockets. */

import { expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { defer, Raw, serve, until } from './harness.js';

const lap = (round) => Array.from({ length: 500 }, (_, k) => ({ k, round, pad: 'x'.repeat(100) }));

it.each([false, true])(
  'sends a conflated view no more than its client reads, with compression %s',
  async (compress) => {
    const broker = await serve({ compress });
    const [writer, viewer] = [await Raw.open(broker.url), await Raw.open(broker.url)];
    await viewer.ask({ op: 'sub', stream: 's', track: true, conflate: 0 });
    viewer.ws.pause();
    // The kernel would take all of this.
    for (let round = 1; round <= 20; round++)
      await writer.ask({ op: 'pub', stream: 's', key: 'k', events: lap(round) });
    viewer.ws.resume();
    await until(() => viewer.events.filter(({ round }) => round === 20).length === 500);
    expect(viewer.events.length).toBeLessThan(1000);
  },
);

it('compresses for clients that offer it, only if asked to, and keeps up through a backlog', async () => {
  const [off, on] = [await serve(), await serve({ compress: true })];
  const [plain, packed] = [await Raw.open(off.url), await Raw.open(on.url)];
  expect([plain.ws.extensions, packed.ws.extensions]).toEqual(['', 'permessage-deflate']);
  const client = await connect(on.url, { compress: true, format: 'cbor' });
  defer(() => client.close());
  const rounds = [];
  await client.subscribe('s', { k: 0 }, ({ round }) => rounds.push(round));
  await packed.ask({ op: 'sub', stream: 's' });
  const events = [1, 2, 3, 4, 5, 6, 7, 8].flatMap(lap);
  await client.publish('s', events, { key: 'k' });
  await until(() => packed.events.length === events.length && rounds.length === 8);
  expect(packed.events).toEqual(events);
  expect(packed.ws._socket.bytesRead).toBeLessThan(JSON.stringify(events).length / 10);
  expect((await client.query('s', {}, { fields: ['round'] })).events).toEqual(
    lap(8).map(() => ({ round: 8 })),
  );
});
