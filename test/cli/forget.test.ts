import { afterEach, expect, it } from 'vitest';
import { http, jwtSecret, meshSecret, serve, token, until } from '../server/harness.js';
import { BrokerProcess, jsonLines, runCli, stopProcesses } from '../support/processes.js';

afterEach(stopProcesses);

it('declares a frozen broker gone, for an admin only, and shows it in the status and the metrics', async () => {
  const timers = { heartbeatMs: 200, suspectMs: 1000, deadMs: 2000, request: 400 };
  const broker = await serve({ jwtSecret, meshSecret, timers });
  const flags = [
    '--id',
    'frozen',
    '--join',
    broker.url,
    '--mesh-secret',
    meshSecret,
    '--timer',
    'heartbeatMs=200',
  ];
  const other = await BrokerProcess.start(flags);
  other.process.signal('SIGSTOP');
  await until(() => broker.status().lost.length === 1);

  const [monitor, admin] = [await token({ monitor: true }), await token({ admin: true })];
  const { json } = await http(broker, '/status', { token: monitor });
  expect(json).toMatchObject({
    lost: [{ id: 'frozen', url: other.url }],
    version: expect.stringMatching(/^\d+\.\d+/),
  });
  const { text } = await http(broker, '/metrics', { token: monitor });
  expect(text).toContain('rangecast_lost_brokers 1');
  expect(text).toContain(`rangecast_build_info{version="${json.version}"} 1`);
  expect((await http(broker, '/forget?broker=frozen', { method: 'POST', token: monitor })).status).toBe(403);

  const { status, stdout, stderr } = await runCli([
    'forget',
    'frozen',
    'typo',
    '--url',
    broker.url,
    '--token',
    admin,
  ]);
  expect([status, jsonLines(stdout)]).toEqual([1, [{ forgotten: 'frozen' }]]);
  expect(stderr).toContain('must be the id of a lost broker');
  expect(broker.status().lost).toEqual([]);
});
