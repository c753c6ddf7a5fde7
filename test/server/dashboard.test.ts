import { mkdtempSync, renameSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { connect } from '../../src/client/node.js';
import { describeWith, findProgram } from '../support/programs.js';
import { defer, http, jwtSecret, meshSecret, Raw, serve, token, until } from './harness.js';

const FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--disable-background-networking',
  '--disable-component-update',
];
const [VALUE, FENCE, CHOSEN] = [
  [108, 178, 255],
  [199, 155, 255],
  [255, 180, 84],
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

  const column = (page: Page, table: string, n = 1) =>
    page.locator(`${table} td:nth-child(${n})`).allTextContents();

  /** How many pixels of the plot have about this colour. */
  const pixels = (page: Page, colour: number[]) =>
    page.evaluate<number>(`{
      const plot = document.querySelector('#plot');
      const { data } = plot.getContext('2d').getImageData(0, 0, plot.width, plot.height);
      const near = (at) => ${JSON.stringify(colour)}.every((part, i) => Math.abs(data[at + i] - part) < 12);
      data.filter((alpha, i) => i % 4 === 3 && alpha > 150 && near(i - 3)).length;
    }`);

  async function publisher(url: string, options = {}) {
    const client = await connect(url, options);
    defer(() => client.close());
    return client;
  }

  it("opens on the busiest stream, and draws the mesh and that stream's tree with its rates and dead ends", async () => {
    // A chain, whose far end reports one box for two ranges and so draws the events between them.
    const limits = { summaryBoxes: 1, shortcuts: 0 };
    const west = await serve({ id: 'west', position: [0, 0], limits });
    await serve({ id: 'middle', position: [10, 0], join: [west.url], limits });
    const east = await serve({ id: 'east', position: [20, 0], join: [west.url], limits });
    await (await publisher(east.url)).subscribe('s', [{ n: [0, 1] }, { n: [8, 9] }], () => {});
    const source = await publisher(west.url);
    // It comes first by name and by its total, but is not busy.
    await source.publish(
      'archive',
      Array.from({ length: 1000 }, (_, id) => ({ id })),
      { key: 'id' },
    );
    await source.publish('s', { n: 1 });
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
      await shows(page, '#busiest [aria-pressed=true]', /^s[\d.]+\/s$/);
      await shows(page, '#journal-state', 'none');
      await page.click('#busiest button:has-text("archive")');
      await shows(page, '#values-count', '1–8 of 1,000');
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

    await page.click('#zoom');
    await shows(page, '#zoom', 'Zoom out');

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

  it('shows a stream that holds only values, with its fences, in a bounded page', async () => {
    const broker = await serve({ timers: { replayWindow: 300 } });
    const source = await publisher(broker.url);
    const vans = Array.from({ length: 2500 }, (_, i) => ({
      id: `v${1000 + i}`,
      lon: i % 50,
      lat: Math.floor(i / 50),
    }));
    const stops = Array.from({ length: 600 }, (_, i) => ({
      name: `stop-${100 + i}`,
      filter: { $within: { circle: [i % 50, 60], metres: 50 } },
    }));
    const fences = [
      { name: 'depot', filter: { $within: { circle: [20, 20], metres: 500_000 } } },
      { name: 'fast', filter: 'speed > 100' },
      ...stops,
    ];
    await Promise.all(fences.map((fence) => source.fence('vans', { ...fence, to: 'visits' })));
    await source.publish('vans', vans, { key: 'id' });
    await until(async () => (await source.sample('vans')).events.length === 0);
    const { page, faults } = await visit(broker);
    await shows(page, '#values-count', '1–8 of 2,500');
    await shows(page, '#key-values', 'grouped in cells');
    await shows(page, '#key-fences', '601 fence shapes');
    await until(async () => (await pixels(page, VALUE)) > 2500 && (await pixels(page, FENCE)) > 50);
    expect(await pixels(page, CHOSEN)).toBe(0);

    await page.click('#values-next');
    await shows(page, '#values-count', '9–16 of');
    expect(await column(page, '#values')).toEqual(vans.slice(8, 16).map(({ id }) => id));
    await page.fill('#key', 'v3499');
    await page.press('#key', 'Enter');
    await shows(page, '#found', '{"id":"v3499","lon":49,"lat":49}');
    await until(async () => (await pixels(page, CHOSEN)) > 20);
    await source.delete('vans', 'v3499');

    await page.fill('#fence-name', 'STOP-69');
    await shows(page, '#fences-count', '1–5 of 10');
    await page.fill('#fence-name', '');
    await page.click('#fences button:text("depot")');
    await shows(page, '#definition', '"metres":500000');
    // Around one fence there are few enough values for a dot each.
    await shows(page, '#key-values', /^current values$/);
    await shows(page, '#found', 'No value has the key "v3499"');
    expect(await page.locator('*').count()).toBeLessThan(500);
    await page.setViewportSize({ width: 380, height: 800 });
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(380);
    expect(faults).toEqual([]);
  });

  it("shows a client that lags on another broker, and the journal's health", async () => {
    const parent = mkdtempSync(join(tmpdir(), 'rangecast-'));
    const options = { journal: { url: join(parent, 'journal') }, timers: { heartbeat: 200 } };
    const here = await serve({ ...options, id: 'here' });
    const there = await serve({ ...options, id: 'there', join: [here.url] });
    defer(() => Promise.all([here.close(), there.close()]).then(() => rmSync(parent, { recursive: true })));
    const stalled = await Raw.open(there.url);
    await stalled.ask({ op: 'hello', publisher: '<i/class=theirs>' });
    await stalled.ask({ op: 'sub', stream: 's' });
    stalled.ws.pause();
    await http(here, '/streams/s', { body: '{"n":1}' });
    const { page, faults } = await visit(here);
    await shows(page, '#journal-facts', /Holds [1-9]\d* records?/);
    renameSync(options.journal.url, join(parent, 'moved'));
    await shows(page, '#clients-summary', '1 lagging');
    await shows(page, '#clients tr.warn:first-child', /^<i\/class=theirs>[\d.]+ s0 B1: sthere127\.0\.0\.1:/);
    await shows(page, '#journal-state', 'has lost data');
    await shows(page, '#journal-faults', /here.*: found emptied 1 time/);
    expect(faults).toEqual([]);
  });

  it('keeps markup in a stream, an attribute, a key, a value and a fence as text', async () => {
    const broker = await serve();
    const markup = '<b class="theirs">bold</b>';
    const source = await publisher(broker.url);
    await source.publish(markup, { [markup]: 1, note: '<i class=theirs>x</i>' }, { key: 'note' });
    await source.fence(markup, { name: markup, filter: { note: markup }, to: `${markup}2` });
    const { page, faults } = await visit(broker);
    await shows(page, '#source', markup);
    await shows(page, '#x', markup);
    for (const part of ['#busiest', '#values th']) await shows(page, part, markup);
    await page.click('#values button');
    await shows(page, '#found', '<i class=theirs>x</i>');
    await page.click('#fences button');
    await shows(page, '#definition', 'bold</b>');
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
    const source = await publisher(broker.url, {
      token: await token({ publish: ['*'], subscribe: ['*'], subject: 'secret-client' }),
    });
    const own = { id: 'ours', x: 1, y: 1, tenant: 'a' };
    await source.publish('s', [own, { id: 'secret-van', x: 2, y: 2, tenant: 'b' }], { key: 'id' });
    await source.publish('secret-stream', { x: 1 });
    await source.fence('s', { name: 'secret-fence', filter: 'x > 5', to: 'visits' });
    const { page, faults } = await visit(broker);
    const enter = async (text: string) => {
      await page.fill('#token', text);
      await page.press('#token', 'Enter');
    };
    await shows(page, '#state', 'needs a token');
    expect(await page.content()).not.toContain('secret');
    await enter('a.b.c');
    await shows(page, '#login-reason', 'not valid');
    await enter(await token({ subscribe: ['*'], monitor: true }));
    await shows(page, '#mesh-summary', '1 broker');
    await shows(page, '#latest', '"tenant":"b"');
    for (const part of ['#values', '#fences', '#clients', '#busiest']) await shows(page, part, 'secret');
    expect(await page.isVisible('#login')).toBe(false);

    // Nothing stays of what the earlier token showed.
    await page.click('#change-token');
    await enter(await token({ subscribe: ['s'], filter: { tenant: 'a' } }));
    await shows(page, '#state', 'streams only');
    await shows(page, '#latest', '"tenant":"a"');
    await shows(page, '#values-count', '1–1 of 1');
    await shows(page, '#busiest', /^s1 value$/);
    await shows(page, '#fences-note', 'No fences');
    expect(await page.content()).not.toContain('secret');
    await page.fill('#key', 'secret-van');
    await page.press('#key', 'Enter');
    await shows(page, '#found', 'No value has the key');
    expect([await page.locator('#mesh .broker').count(), faults]).toEqual([0, []]);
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
