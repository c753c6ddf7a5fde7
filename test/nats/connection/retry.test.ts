import { expect, it, vi } from 'vitest';
import { silentLogger } from '../../../src/core/logger.js';
import { NatsClient } from '../../../src/nats/connection/nats-client.js';
import { startNatsServer } from '../../support/nats-server.js';
import { describeWith } from '../../support/programs.js';
import { owned, until } from '../rig.js';

async function duringOutage() {
  const server = await owned(startNatsServer());
  const nats = await owned(new NatsClient(server.url, {}, 'test', silentLogger));
  await nats.open();
  await server.stop();
  await until(() => expect(nats.up).toBe(false));
  const work = vi.fn(() => nats.run((connection) => connection.flush()));
  const failed = vi.fn();
  return { server, nats, work, failed, retried: nats.retry('test', work, failed) };
}

describeWith('nats-server')('a retry during an outage', () => {
  it('tries again only when NATS is back', async () => {
    const { server, work, failed, retried } = await duringOutage();
    await server.restart();
    await retried;
    expect([work.mock.calls.length, failed.mock.calls.length]).toEqual([2, 0]);
  });

  it('rejects when the client is closed', async () => {
    const { nats, retried } = await duringOutage();
    await Promise.all([expect(retried).rejects.toMatchObject({ code: 'closed' }), nats.close()]);
  });
});
