import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { build } from 'esbuild';
import { type Browser, chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { defer, Raw, serve, until } from '../server/harness.js';
import { docText } from '../support/docs.js';
import { ROOT } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';

const FLAGS = [
  '--disable-gpu',
  '--disable-background-networking',
  '--host-resolver-rules=MAP app.test 127.0.0.1',
];

describeWith('chromium')('the library in a browser', () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: findProgram('chromium'), args: FLAGS });
  });
  afterAll(() => browser?.close());

  /** Runs a module on a page of this host. `faults` are uncaught exceptions and unhandled rejections. */
  async function run(host: string, program: string) {
    const contents = `import { connect } from './src/client/browser.ts';\n${program}`;
    const stdin = { contents, resolveDir: ROOT };
    const { outputFiles } = await build({ stdin, bundle: true, format: 'esm', write: false });
    const server = createServer(({ url }, response) => {
      response.setHeader('content-type', url === '/' ? 'text/html' : 'text/javascript');
      response.end(
        url === '/' ? '<main></main><script type="module" src="app.js"></script>' : outputFiles[0].text,
      );
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const page = await browser.newPage();
    defer(() => page.close().then(() => server.close()));
    const faults: string[] = [];
    page.on('pageerror', (error) => faults.push(error.message));
    await page.goto(`http://${host}:${(server.address() as AddressInfo).port}/`);
    const shows = (text: string | RegExp) => page.locator('main', { hasText: text }).waitFor();
    return { page, faults, shows };
  }

  it("works under React's StrictMode, which mounts, aborts and mounts", async () => {
    const broker = await serve();
    const publisher = await connect(broker.url);
    defer(() => publisher.close());
    await publisher.publish('vans', { id: 'a' }, { key: 'id' });
    const [, hook] = /```js\n(function useVans[^`]+)```/.exec(docText('client.md'));
    const { page, faults, shows } = await run(
      '127.0.0.1',
      `import { createElement as h, StrictMode, useEffect, useState } from 'react';
      import { createRoot } from 'react-dom/client';
      ${hook}
      let mounts = 0;
      function Vans({ client }) {
        const [heard, setHeard] = useState('');
        useEffect(() => {
          const controller = new AbortController();
          client.subscribe('vans', {}, ({ id }) => setHeard((all) => all + id), { signal: controller.signal });
          return () => controller.abort();
        }, [client]);
        return [mounts, useVans(client, '').map(({ id }) => id).sort(), heard, ''].join(';');
      }
      function App() {
        const [client, setClient] = useState();
        useEffect(() => {
          const controller = new AbortController();
          const { signal } = controller;
          mounts++;
          connect(new URL('${broker.url}'), { signal }).then(setClient, (error) => signal.aborted || reportError(error));
          return () => controller.abort();
        }, []);
        return client && h(Vans, { client });
      }
      window.root = createRoot(document.querySelector('main'));
      root.render(h(StrictMode, null, h(App)));`,
    );
    await shows('2;a;;');
    await until(() => broker.status().gauges.subscriptions === 2);
    await publisher.publish('vans', { id: 'b' }, { key: 'id' });
    await shows('2;a,b;b;');
    expect(broker.status().gauges.connections).toBe(2);
    await page.evaluate('root.unmount()');
    await until(() => broker.status().gauges.connections === 1);
    expect(faults).toEqual([]);
  });

  it('names a refused origin, also while it keeps trying', async () => {
    const { url } = await serve();
    const { shows } = await run(
      'app.test',
      `const show = ({ code, message }) => document.querySelector('main').append(code + ': ' + message);
      connect('${url}').catch(show);
      connect('${url}', { keepTrying: true, format: 'cbor', onError: show });`,
    );
    await shows(
      /connect_failed: Could not connect to \S+ \(Pages from "http:\/\/app.test:\d+" may not .* --origin/,
    );
    await shows(/forbidden: Pages from "http:\/\/app.test:\d+"/);
  });
});

it('a refused page that asks why gets the reason and nothing else', async () => {
  const { url } = await serve();
  const origin = 'https://app.test';
  await expect(Raw.open(url, { origin })).rejects.toThrow('403');
  const raw = await Raw.open(`${url}?explain`, { origin });
  raw.ws.send('{"op":"hello"}');
  expect(await raw.closed).toEqual({ status: 4401, reason: 'forbidden' });
  expect(raw.messages).toMatchObject([{ op: 'error', code: 'forbidden' }]);
});
