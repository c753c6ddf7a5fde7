import { connect } from 'nats';
import { expect, it } from 'vitest';
import { openJournal } from '../../../src/nats/journal/journal.js';
import { startNatsCluster } from '../../support/nats-server.js';
import { describeWith } from '../../support/programs.js';
import { owned, range, until } from '../rig.js';
import { entry, file, loadAll, plain, put, readAll } from './rig.js';

describeWith('nats-server')('a journal on a cluster of three', () => {
  it('keeps every entry and value, and its id, when the leader stops', async () => {
    const servers = await Promise.all((await startNatsCluster(3)).map(owned));
    const url = servers.map((server) => server.url).join(',');
    const nats = await owned(connect({ servers: url.split(','), reconnectTimeWait: 50 }));
    const { streams } = await nats.jetstreamManager({ checkAPI: false, timeout: 500 });
    // Until the cluster has a leader that knows all three.
    await until(() => streams.add({ name: 'formed', num_replicas: 3 }));
    const journal = await owned(openJournal({ url, replicas: 3 }, { request: 1000 }));
    await until(() => expect(journal.writable).toBe(true));
    const { id } = await until(() => journal.inspect());

    const entries = range(0, 60).map((i) => entry(i));
    const values = range(0, 60).map((i) => file(`k${100 + i}`, `v${i}`));
    const write = async (from, to) => {
      for (const i of range(from, to))
        await Promise.all([journal.append('s', 'a', entries[i]), put(journal, values[i])]);
    };
    await write(0, 20);
    const { leader } = (await until(() => streams.info('rangecast-values'))).cluster;
    await Promise.all([write(20, 40), servers[Number(leader.slice(1))].stop()]);
    await write(40, 60);

    expect(await until(() => loadAll(journal))).toEqual(plain(values));
    expect(plain(await until(() => readAll(journal, 's', 'a')))).toEqual(plain(entries));
    expect((await until(() => journal.inspect())).id).toBe(id);
  }, 120_000);
});
