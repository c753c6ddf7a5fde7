/** A server that is stopped by SIGSTOP accepts connections, and then says nothing. */

import { afterEach, expect, it } from 'vitest';
import { silentLogger } from '../../../src/core/logger.js';
import { NatsClient } from '../../../src/nats/connection/nats-client.js';
import { startCli, stopProcesses } from '../../support/processes.js';
import { describeWith } from '../../support/programs.js';
import { entry, file, MiB, put, readAll, setUp } from '../journal/rig.js';
import { startProxy } from '../proxy.js';
import { bridgeRig, owned, range, until } from '../rig.js';

const TIMERS = { dial: 300, ping: 200, probe: 50 };

afterEach(stopProcesses);

describeWith('nats-server')('while NATS is frozen', () => {
  it.each(['from the start', 'later'])('each dial that times out closes its socket: %s', async (when) => {
    const { server } = await setUp();
    const proxy = await startProxy(server.port);
    const nats = await owned(new NatsClient(proxy.url, {}, 'test', silentLogger, TIMERS));
    if (when === 'later') await nats.open().then(() => until(() => expect(nats.up).toBe(true)));
    process.kill(server.pid, 'SIGSTOP');
    if (when !== 'later') await nats.open();
    await until(() => expect(proxy.dials()).toBeGreaterThan(when === 'later' ? 6 : 3));
    // One dial, and one probe.
    await until(() => expect(proxy.open()).toBeLessThanOrEqual(2));
    await nats.close();
    await until(() => expect(proxy.open()).toBe(0));
  });

  it('closing ends a dial that is under way, and dials no other server', async () => {
    const { server } = await setUp();
    const proxies = [await startProxy(server.port), await startProxy(server.port)];
    const total = (count) => proxies[0][count]() + proxies[1][count]();
    process.kill(server.pid, 'SIGSTOP');
    const urls = proxies.map(({ url }) => url).join();
    const nats = new NatsClient(urls, {}, 'test', silentLogger, { ...TIMERS, dial: 600_000 });
    const opening = nats.open();
    await until(() => expect(total('open')).toBe(1));
    await Promise.all([nats.close(), opening]);
    await until(() => expect([total('open'), total('dials')]).toEqual([0, 1]));
  });

  it('the journal says so, even with its socket full, and stores what waited after the thaw', async () => {
    const { server, open } = await setUp();
    const journal = await open({}, TIMERS);
    await until(() => expect(journal.writable).toBe(true));
    process.kill(server.pid, 'SIGSTOP');
    const sources = range(0, 16).map((i) => `s${i}`);
    const stored = sources.map((source) => journal.append('s', source, entry(0, MiB)));
    stored.push(put(journal, file('k', 'v')));
    await until(() => expect(journal.unwritableReason).toBe(`NATS at ${server.url} does not answer`));
    await expect(journal.inspect()).rejects.toMatchObject({ code: 'journal_unavailable' });
    process.kill(server.pid, 'SIGCONT');
    await Promise.all(stored);
    await until(async () => expect(await readAll(journal, 's', 's15')).toHaveLength(1));
  });

  it('SIGTERM ends a bridge, whether it is running or starting', async () => {
    const { server, broker } = await bridgeRig();
    const proxy = await startProxy(server.port);
    const args = ['bridge', '--nats', proxy.url, '--url', broker.url, '--in', 'in=a', '--out', 'b=out'];
    const running = startCli(args);
    await running.waitFor('stdout', /"ready":true/);
    process.kill(server.pid, 'SIGSTOP');
    const dials = proxy.dials();
    const starting = startCli(args);
    await until(() => expect(proxy.dials()).toBeGreaterThan(dials));
    expect((await starting.stop()).status).toBe(0);
    await running.waitFor('stderr', /lost the connection to NATS/);
    await until(() => expect(proxy.open()).toBeGreaterThan(0));
    expect((await running.stop()).status).toBe(0);
  });
});
