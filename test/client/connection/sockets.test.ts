/** The two entry points, on real sockets against real brokers. */

import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { chromium } from 'playwright-core';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { connect } from '../../../src/client/node.js';
import { startBroker } from '../../../src/server/start-broker.js';
import { describeWith, findProgram } from '../../support/programs.js';
import { range } from '../scripted-broker.js';

const SLOW = { timeout: 60_000 };

async function broker(options = {}) {
  const running = await startBroker({ port: 0, ...options });
  onTestFinished(() => running.close());
  return running;
}

async function client(url, options = {}) {
  const connected = await connect(url, options);
  onTestFinished(() => connected.close());
  return connected;
}

describe('in Node', () => {
  it.each(['json', 'cbor'])('a fast and a slow reader outlive their broker, in %s', SLOW, async (format) => {
    const staying = await broker();
    const leaving = await broker({ join: [staying.url] });
    const publisher = await client(staying.url, { format });
    const subscriber = await client([leaving.url, staying.url], { format });
    const fast = [];
    await subscriber.subscribe('s', 'n > 0', ({ n }) => fast.push(n));
    const slow = await subscriber.subscribe('s', 'n > 0', { buffer: 100 });

    for (const n of range(1, 2000)) {
      publisher.publish('s', [{ n }, { n: -n }]);
      if (n % 100 === 0) await publisher.flush();
      if (n === 1000) await leaving.close();
    }

    const read = [];
    for await (const { n } of slow) if (read.push(n) === 2000) break;
    expect(read).toEqual(range(1, 2000));
    await vi.waitFor(() => expect(fast).toEqual(range(1, 2000)), SLOW);
    expect(subscriber.url).toBe(staying.url);
  });

  it('a failed connect names the address and the cause', SLOW, async () => {
    const gone = await broker();
    await gone.close();
    await expect(connect(gone.url)).rejects.toThrow(`${gone.url} (connect ECONNREFUSED`);
  });
});

describeWith('chromium')('in a browser', () => {
  it('the bundle publishes, subscribes, tracks and resumes in both formats', SLOW, async () => {
    const { url } = await broker();
    const { outputFiles } = await build({
      entryPoints: [fileURLToPath(new URL('../../../src/client/browser.ts', import.meta.url))],
      bundle: true,
      write: false,
      platform: 'browser',
      globalName: 'rangecast',
    });
    const browser = await chromium.launch({ executablePath: findProgram('chromium') });
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    await page.goto(`${url.replace('ws', 'http')}/healthz`);
    await page.evaluate(`${outputFiles[0].text}; globalThis.rangecast = rangecast; undefined`);

    for (const format of ['json', 'cbor']) {
      const seen = await page.evaluate(
        async ([url, format]) => {
          const client = await globalThis.rangecast.connect(url, { format });
          const { cursor } = await client.subscribe(format, {}, () => {});
          await client.publish(
            format,
            [
              { id: 'in', x: 1, big: 2n ** 70n },
              { id: 'out', x: 9 },
            ],
            { key: 'id' },
          );
          const view = await client.track(format, { x: [0, 5] });
          const resumed = await client.subscribe(format, 'x > 5', { cursor });
          const { value } = await resumed[Symbol.asyncIterator]().next();
          await client.close();
          return [view.snapshot(), value];
        },
        [url, format],
      );
      expect(seen).toEqual([[{ id: 'in', x: 1, big: 2n ** 70n }], { id: 'out', x: 9 }]);
    }
  });
});
