import { afterEach, expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { runCli, stopProcesses } from '../support/processes.js';
import { listen, recordingLog, serve, until } from './harness.js';

afterEach(stopProcesses);

it('refuses a second broker with the id of a live one, whose subscribers notice nothing', async () => {
  const west = await serve({ position: [0, 0] });
  await serve({ position: [1, 0], join: west.url });
  const first = await serve({ id: 'east', position: [2, 0], join: west.url });
  const [publisher, subscriber] = await Promise.all([connect(west.url), connect(first.url)]);
  const heard: unknown[] = [];
  await subscriber.subscribe('s', {}, ({ n }) => heard.push(n), { onGap: () => heard.push('gap') });
  await publisher.publish('s', { n: 1 });

  const second = await listen({ id: 'east', position: [-1, 0], join: west.url });
  await expect(second.ready()).rejects.toThrow(`The id east is in use by the broker at ${first.url}.`);
  const command = await runCli(['serve', '--port', '0', '--id', 'east', '--join', west.url]);
  expect(command).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(`the broker at ${first.url}.`),
  });

  await publisher.publish('s', { n: 2 });
  await until(() => heard.length >= 2);
  expect(heard).toEqual([1, 2]);
  await Promise.all([publisher.close(), subscriber.close()]);
  await first.close();
  expect((await serve({ id: 'east', join: west.url })).status().neighbors).not.toEqual([]);
});

it("keeps apart a broker of another name that takes a removed one's port, and takes back one of its own", async () => {
  const log = recordingLog();
  const first = await serve({ meshName: 'red' });
  const second = await serve({ meshName: 'red', join: first.url, log });
  await first.close();
  const stranger = await serve({ meshName: 'blue', port: first.port });
  await until(() => log.lines.some((line) => /blue.*red/.test(line)));
  expect([second, stranger].map((broker) => broker.status().neighbors)).toEqual([[], []]);
  await stranger.close();
  const restarted = await serve({ meshName: 'red', port: first.port });
  await until(() => restarted.status().neighbors.length > 0);
  expect(restarted.status().neighbors).toMatchObject([{ id: second.id }]);
});
