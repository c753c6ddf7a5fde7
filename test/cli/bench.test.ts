import { afterEach, describe, expect, it } from 'vitest';
import { BrokerProcess, jsonLines, runCli, stopProcesses } from '../support/processes.js';

afterEach(stopProcesses);

const SMALL = ['bench', '--subscriptions', '200', '--connections', '3', '--events', '2000'];

describe('rangecast bench', () => {
  it('starts a mesh of its own, and reports checked deliveries and percentiles', async () => {
    const flags = ['--brokers', '2', '--attributes', '3', '--format', 'cbor', '--rate', '20000', '--json'];
    const { status, stdout } = await runCli([...SMALL, ...flags]);
    const [figures] = jsonLines(stdout);
    expect([status, figures]).toMatchObject([0, { brokers: 2, events: 2000, format: 'cbor' }]);
    expect(figures.deliveries).toBeGreaterThan(2000);
    expect(Object.keys(figures.latencyMs)).toEqual(['p50', 'p99', 'p999', 'max']);
  });

  it('loads a running mesh, and leaves it running', async () => {
    const broker = await BrokerProcess.start();
    const { status, stderr } = await runCli([...SMALL, '--url', broker.url]);
    expect([status, stderr]).toEqual([0, expect.stringMatching(/Deliveries +[\d,]+ a second/)]);
    // As many again warm it up.
    expect((await broker.status()).counters.published).toBe(4000);
  });

  it('fails with the cause when the mesh refuses its events', async () => {
    const broker = await BrokerProcess.start(['--limit', 'publishRate=1']);
    const { status, stderr } = await runCli([...SMALL, '--url', broker.url]);
    expect([status, stderr]).toEqual([1, expect.stringContaining('past its limit of 1 events a second')]);
  });

  it('refuses --brokers with --url', async () => {
    const { status, stderr } = await runCli(['bench', '--brokers', '2', '--url', 'ws://127.0.0.1:1']);
    expect([status, stderr]).toEqual([2, expect.stringContaining('cannot go with --url')]);
  });
});
