/** Brokers behind a real nginx, with its default Host header and buffering, as clients and a real browser see them. */

import { type Browser, chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { callBroker } from '../../src/cli/http.js';
import { connect } from '../../src/client/node.js';
import { docText } from '../support/docs.js';
import { startNginx } from '../support/nginx.js';
import { runCli } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { defer, http, jwtSecret, meshSecret, serve, token, until } from './harness.js';

const secured = { jwtSecret, meshSecret };

/** The site that the docs give. All but the first broker are backups, so a test knows which one serves. */
async function proxy(brokers: { port: number }[], edit = (site: string) => site) {
  const site = /```nginx\n(.*?)```/s.exec(docText('http.md', 'Behind a proxy'))[1];
  const servers = brokers
    .map(({ port }, i) => `server 127.0.0.1:${port}${i > 0 ? ' backup' : ''};`)
    .join(' ');
  const nginx = await startNginx((listen) =>
    edit(site.replace(/(\s+server 10\.\S+;)+/, ` ${servers}`).replace('listen 80;', `listen ${listen};`)),
  );
  defer(nginx.close);
  return { port: nginx.port, url: `ws://127.0.0.1:${nginx.port}` };
}

async function open(url: string, options = {}) {
  const client = await connect(url, options);
  defer(() => client.close().catch(() => {}));
  return client;
}

describeWith('nginx')('behind nginx', () => {
  it.each(['location /live/', 'location /live'])(
    'with %s, a client takes either spelling',
    async (location) => {
      const nginx = await proxy([await serve()], (site) => site.replace('location /live/', location));
      for (const path of ['/live/', '/live', '/live?a=b']) {
        expect(await (await open(nginx.url + path)).query('s', {})).toMatchObject({ events: [] });
        expect(await callBroker(nginx.url + path, 'GET', 'status', 'counters', {})).toMatchObject({
          ready: true,
        });
      }
    },
  );

  it('the commands work, and name a proxy that passes no upgrade', async () => {
    const broker = await serve();
    const nginx = await proxy([broker]);
    const plain = await proxy([broker], (site) => site.replaceAll(/proxy_set_header.*/g, ''));
    await http(nginx, '/live/streams/vans?key=id', { body: '{"id":"a"}' });
    const [found, refused] = await Promise.all(
      [nginx, plain].map(({ port }) => runCli(['query', 'vans', '--url', `http://127.0.0.1:${port}/live/`])),
    );
    expect(found.stdout).toBe('{"id":"a"}\n');
    expect(refused.stderr).toMatch(/pass on the headers Upgrade and Connection/);
  });

  it('a client fails over through the proxy, with no loss', async () => {
    const first = await serve();
    const second = await serve({ join: [first.url] });
    const url = `${(await proxy([first, second])).url}/live/`;
    const [got, gaps] = [[], []];
    const reader = await open(url, { discover: false });
    await reader.subscribe('s', {}, ({ n }) => got.push(n), { onGap: (gap) => gaps.push(gap) });
    const writer = await open(second.url);
    let sent = 0;
    const traffic = setInterval(() => writer.publish('s', { n: sent++ }), 10);
    await until(() => got.length > 0);
    await first.close().finally(() => clearInterval(traffic));
    await until(() => got.length >= sent);
    expect([got, gaps]).toEqual([Array.from({ length: sent }, (_, n) => n), []]);
  });

  it('a client fails over to a broker that advertises its path on a proxy', async () => {
    const first = await serve();
    const { port } = await serve().then((broker) => broker.close().then(() => broker));
    const advertise = `${(await proxy([{ port }])).url}/live/`;
    const second = await serve({ port, advertise, join: [first.url] });
    const client = await open(first.url);
    await first.close();
    await client.publish('s', {});
    expect(second.status().counters.published).toBe(1);
  });

  describeWith('chromium')('a browser', () => {
    let browser: Browser;
    beforeAll(async () => {
      const args = [
        '--disable-gpu',
        '--disable-background-networking',
        '--no-proxy-server',
        '--host-resolver-rules=MAP *.test 127.0.0.1',
      ];
      browser = await chromium.launch({ executablePath: findProgram('chromium'), args });
    });
    afterAll(() => browser?.close());

    async function visit(url: string) {
      const page = await browser.newPage();
      defer(() => page.close());
      await page.goto(url);
      return page;
    }

    it("connects the dashboard's socket with no setting", async () => {
      const broker = await serve(secured);
      const page = await visit(`http://fleet.test:${(await proxy([broker])).port}/live`);
      await page.fill('#token', await token({ monitor: true, subscribe: ['*'] }));
      const frames = [];
      page.on('websocket', (socket) => socket.on('framereceived', ({ payload }) => frames.push(payload)));
      await page.press('#token', 'Enter');
      expect(String(await until(() => frames[0]))).toContain('welcome');
    });

    it("resumes an EventSource of another origin on another broker, with no loss, and refuses a foreign page's", async () => {
      const pages = await proxy([await serve()]);
      const settings = { ...secured, origins: [`http://app.test:${pages.port}`] };
      const first = await serve(settings);
      const second = await serve({ ...settings, join: [first.url] });
      const given = await token({ subscribe: ['s'], publish: ['s'] });
      const url = `http://fleet.test:${(await proxy([first, second])).port}/live/streams/s?filter=n>=0&token=${given}`;
      const listen = async (host: string) => {
        const page = await visit(`http://${host}:${pages.port}/live/healthz`);
        await page.evaluate(`
          var got = [], opened = 0, source = new EventSource(${JSON.stringify(url)});
          source.onopen = () => opened++;
          source.onmessage = ({ data }) => got.push(JSON.parse(data).n);
          source.addEventListener('gap', () => got.push('gap'));`);
        return page;
      };
      const [page, foreign] = [await listen('app.test'), await listen('foreign.test')];
      await foreign.waitForFunction('source.readyState === EventSource.CLOSED && opened === 0');
      await page.waitForFunction('opened === 1');
      const writer = await open(second.url, { token: given });
      // One small event arrives alone, so nginx is not buffering.
      await writer.publish('s', [{ n: -1 }, { n: 0 }]);
      await page.waitForFunction('got.length === 1');
      let sent = 1;
      const traffic = setInterval(() => writer.publish('s', { n: sent++ }), 10);
      await first.close();
      await page.waitForFunction('opened >= 2').finally(() => clearInterval(traffic));
      await page.waitForFunction(`got.length >= ${sent}`);
      expect(await page.evaluate('got')).toEqual(Array.from({ length: sent }, (_, n) => n));
    });
  });
});
