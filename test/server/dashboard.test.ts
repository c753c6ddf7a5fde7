import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { describeWith, findProgram } from '../support/programs.js';
import { defer, http, jwtSecret, meshSecret, serve, token, until } from './harness.js';

const FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--disable-background-networking',
  '--disable-component-update',
];
const grid = Array.from({ length: 121 }, (_, i) => ({ lon: i % 11, lat: Math.floor(i / 11) }));

describeWith('chromium')('the dashboard', () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: findProgram('chromium'), args: FLAGS });
  });
  afterAll(() => browser?.close());

  /** `faults` are exceptions, breaches of the page's policy, and requests to anywhere else. */
  async function visit({ port }: { port: number }, path = '/') {
    const page = await browser.newPage({ viewport: { width: 1280, height: 800 } });
    defer(() => page.close());
    const faults: string[] = [];
    page.on('pageerror', (error) => faults.push(error.message));
    page.on('console', (line) => /Content.Security|Trusted/i.test(line.text()) && faults.push(line.text()));
    page.on('request', (sent) => new URL(sent.url()).host !== `127.0.0.1:${port}` && faults.push(sent.url()));
    await page.goto(`http://127.0.0.1:${port}${path}`);
    return { page, faults };
  }

  const shows = (page: Page, selector: string, text: string | RegExp) =>
    page.locator(selector, { hasText: text }).first().waitFor({ state: 'attached' });

  async function publisher(url: string, options = {}) {
    const client = await connect(url, options);
    defer(() => client.close());
    return client;
  }

  it("draws the mesh, and a source's tree with its rates and dead ends", async () => {
    // A chain, whose far end reports one box for two ranges and so draws the events between them.
    const limits = { summaryBoxes: 1, shortcuts: 0 };
    const west = await serve({ id: 'west', position: [0, 0], limits });
    await serve({ id: 'middle', position: [10, 0], join: [west.url], limits });
    const east = await serve({ id: 'east', position: [20, 0], join: [west.url], limits });
    await (await publisher(east.url)).subscribe('s', [{ n: [0, 1] }, { n: [8, 9] }], () => {});
    const source = await publisher(west.url);
    const timer = setInterval(() => source.publish('s', [{ n: 1 }, { n: 5 }]), 100);
    const { page, faults } = await visit(east);
    try {
      await shows(page, '#mesh-summary', '3 brokers, 2 links');
      await shows(page, '#mesh .branch.dead', /^middle to east: [1-9].* of which [1-9]/);
      await shows(page, '#mesh .branch.busy', /^west to middle: [1-9].* of which 0 /);
      await shows(page, '#mesh .origin', 'west');
      await shows(page, '#mesh .self', 'east');
      await shows(page, '#tiles div', /^received \/ s[1-9]/);
      await shows(page, '#memory li', /^connections \d+ KiB$/);
    } finally {
      clearInterval(timer);
    }
    // The brokers close together with the client, so nothing may be left for them to acknowledge.
    await source.flush();
    expect(faults).toEqual([]);
  });

  it('subscribes to a dragged rectangle, counts seen against matched, and explains a wrong filter', async () => {
    const broker = await serve();
    const source = await publisher(broker.url);
    await source.publish('grid', grid);
    const { page, faults } = await visit(broker);
    await shows(page, '#y', 'lat');
    expect([await page.inputValue('#x'), await page.inputValue('#y')]).toEqual(['lon', 'lat']);
    await page.evaluate('new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)))');
    const { x, y, width, height } = await page.locator('#plot').boundingBox();
    await page.mouse.move(x + width * 0.4, y + height * 0.3);
    await page.mouse.down();
    await page.mouse.move(x + 1, y + 1);
    await page.mouse.up();
    await shows(page, '#tally', 'Subscribed: 0 matched');

    const filter = await page.inputValue('#filter');
    const [west, east, south, north] = /^lon between (.+) and (.+) and lat between (.+) and (.+)$/
      .exec(filter)
      .slice(1)
      .map(Number);
    // The upper left of a plot from 0 to 10.
    expect([west < 0, east > 2 && east < 4.5, south > 6 && south < 8, north > 10]).toEqual([
      true,
      true,
      true,
      true,
    ]);
    const inside = grid.filter(({ lon, lat }) => lon <= east && lat >= south);
    await source.publish('grid', grid);
    await shows(page, '#tally', `Subscribed: ${inside.length} matched of 121 events seen`);

    await page.setViewportSize({ width: 380, height: 800 });
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(380);

    await page.fill('#filter', 'lonn > 1');
    await page.press('#filter', 'Enter');
    await shows(page, '#hints', 'Did you mean "lon"?');
    await until(() => broker.status().gauges.subscriptions === 1);
    await page.fill('#filter', 'lon >');
    await page.press('#filter', 'Enter');
    await shows(page, '#hints', 'At column 6');
    await page.click('#unsubscribe');
    await until(() => broker.status().gauges.subscriptions === 0);
    expect(faults).toEqual([]);
  });

  it('keeps markup in a stream, an attribute and a value as text', async () => {
    const broker = await serve();
    const markup = '<b class="theirs">bold</b>';
    await (await publisher(broker.url)).publish(markup, { [markup]: 1, note: '<i class=theirs>x</i>' });
    const { page, faults } = await visit(broker);
    await shows(page, '#source', markup);
    await shows(page, '#x', markup);
    await shows(page, '#latest', '<i class=theirs>x</i>');
    await page.fill('#filter', 'note > 1');
    await page.press('#filter', 'Enter');
    await shows(page, '#hints', '<i class=theirs>x</i>');
    expect([await page.inputValue('#stream'), await page.locator('.theirs').count(), faults]).toEqual([
      markup,
      0,
      [],
    ]);
  });

  it('asks for a token, and shows as much as that grants', async () => {
    const broker = await serve({ jwtSecret, meshSecret });
    const source = await publisher(broker.url, { token: await token({ publish: ['*'] }) });
    await source.publish('s', [
      { x: 1, y: 1, tenant: 'a' },
      { x: 2, y: 2, tenant: 'b' },
    ]);
    const { page, faults } = await visit(broker);
    const enter = async (text: string) => {
      await page.fill('#token', text);
      await page.press('#token', 'Enter');
    };
    await shows(page, '#state', 'needs a token');
    await enter('a.b.c');
    await shows(page, '#login-reason', 'not valid');
    await enter(await token({ subscribe: ['s'], filter: { tenant: 'a' } }));
    await shows(page, '#state', 'streams only');
    await page.fill('#stream', 's');
    await page.press('#stream', 'Tab');
    await shows(page, '#latest', '"tenant":"a"');
    expect(await page.locator('#mesh .broker').count()).toBe(0);
    await enter(await token({ subscribe: ['*'], monitor: true }));
    await shows(page, '#mesh-summary', '1 broker');
    await shows(page, '#latest', '"tenant":"b"');
    expect([await page.isVisible('#login'), faults]).toEqual([false, []]);
  });

  it("serves the client to other origins' pages", async () => {
    const [broker, elsewhere] = [await serve(), await serve()];
    const { page } = await visit(elsewhere, '/healthz');
    const event = await page.evaluate(`(async () => {
      const { connect } = await import('http://127.0.0.1:${broker.port}/client.js');
      const client = await connect('${broker.url}', { format: 'cbor' });
      const subscription = await client.subscribe('s', 'n > 1');
      await client.publish('s', [{ n: 1 }, { n: 2 }]);
      for await (const event of subscription) return event;
    })()`);
    expect(event).toEqual({ n: 2 });
    expect((await http(broker, '/')).headers['content-security-policy']).toContain("default-src 'none'");
  });
});
