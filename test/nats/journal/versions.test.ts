/** A stored value never goes back to a lower version. */

import { expect, it } from 'vitest';
import { seededRandom } from '../../../src/load/workload.js';
import { describeWith } from '../../support/programs.js';
import { startProxy } from '../proxy.js';
import { range, until } from '../rig.js';
import { forget, loadAll, plain, put, setUp, value, valueMessages } from './rig.js';

const SMALL_PAYLOAD = { config: 'max_payload: 2048' };
const IN_PARTS = 'x'.repeat(5000);

describeWith('nats-server')('versions of values', () => {
  it.each([
    ['a new key', false],
    ['a key that it had written', true],
  ])("make a dead owner's late write of %s lose", async (_, known) => {
    const { server, open } = await setUp();
    const proxy = await startProxy(server.port);
    const [owner, heir] = [await open({ url: proxy.url }), await open()];
    if (known) await put(owner, value('k', 'first', 1));
    proxy.hold();
    put(owner, value('k', 'late', 2)).catch(() => {});
    await until(() => expect(proxy.held()).toContain('late'));
    await owner.close();
    await put(heir, value('k', 'newer', 3));
    await proxy.release();
    expect(await loadAll(heir)).toEqual(plain([value('k', 'newer', 3)]));
  });

  it.each([
    ['small', 'small'],
    ['small', IN_PARTS],
    [IN_PARTS, 'small'],
    [IN_PARTS, IN_PARTS],
  ])('decide between two writers, and leave no parts behind (%#)', async (first, second) => {
    const { open, inspect } = await setUp({}, SMALL_PAYLOAD);
    const [a, b] = [await open(), await open()];
    await put(a, value('k', first, 5));
    await put(b, value('k', second, 4));
    await forget(b, value('k', second, 4));
    expect(await loadAll(b)).toEqual(plain([value('k', first, 5)]));
    await put(b, value('k', `${second}!`, 5));
    expect(await loadAll(a)).toEqual(plain([value('k', `${second}!`, 5)]));
    await forget(a, value('k', '', 6));
    expect(await valueMessages((await inspect()).streams)).toBe(0);
    await put(b, value('k', first, 1));
    expect(await loadAll(a)).toEqual(plain([value('k', first, 1)]));
  });

  it('cost one request for a new key, and for one that was written before', async () => {
    const { open, inspect } = await setUp();
    const journal = await open();
    const { nats } = await inspect();
    const requests = [];
    for (const subject of ['$JS.API.>', '_RANGECAST.>'])
      nats.subscribe(subject, { callback: (_, message) => requests.push(message.subject) });
    await nats.flush();
    for (const version of [1, 2, 3]) await put(journal, value('k', 'v', version));
    await nats.flush();
    expect(requests).toEqual(range(0, 3).map(() => expect.stringContaining('.values.')));
  });

  it('leave the highest of each key, when three brokers race through restarts', async () => {
    const { server, open } = await setUp({}, SMALL_PAYLOAD);
    const journals = [await open(), await open(), await open()];
    const random = seededRandom(1);
    const int = (n) => Math.floor(random() * n);
    const highest = new Map();
    const make = (key, version) => value(key, `${key} ${version}`.padEnd(version % 7 ? 1500 : 5000), version);
    for (const round of range(0, 12)) {
      const write = (journal) => {
        const drawn = range(0, 150).map(() => [`k${int(200)}`, round * 10 + int(40)]);
        for (const [key, version] of drawn) highest.set(key, Math.max(version, highest.get(key) ?? 0));
        return put(journal, ...drawn.map(([key, version]) => make(key, version)));
      };
      await Promise.all([...journals.map(write), round % 5 === 4 && server.restart()]);
    }
    const expected = [...highest.keys()].sort().map((key) => make(key, highest.get(key)));
    expect(await loadAll(await open())).toEqual(plain(expected));
  });
});
