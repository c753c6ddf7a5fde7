import { type Browser, chromium, type Page } from 'playwright-core';
import { afterAll, afterEach, beforeAll, expect, it, onTestFinished } from 'vitest';
import { aircraftAt } from '../../examples/map/data.mjs';
import { connect } from '../../src/client/node.js';
import { NodeProcess, stopProcesses } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';

interface Place {
  lon: number;
  lat: number;
}
type Aircraft = Place & { id: string };

const FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--disable-background-networking',
  '--disable-component-update',
];
const [WIDTH, HEIGHT] = [1200, 700];
const PATIENCE = { timeout: 30_000 };
const RADIANS = Math.PI / 180;

const mercator = (lat: number) => Math.log(Math.tan((45 + lat / 2) * RADIANS)) / RADIANS;
const byId = (a: Aircraft, b: Aircraft) => (a.id < b.id ? -1 : 1);

function kilometres(a: Place, b: Place): number {
  const [p, q] = [a.lat * RADIANS, b.lat * RADIANS];
  const cosine = Math.sin(p) * Math.sin(q) + Math.cos(p) * Math.cos(q) * Math.cos((a.lon - b.lon) * RADIANS);
  return 6371.0088 * Math.acos(cosine);
}

/** Makes the gestures, and keeps its own account of where they leave the map. */
class Visitor {
  /** The window's top left corner in Mercator degrees, never wrapped, and its pixels per degree. */
  private left = -136 - 75;
  private top = mercator(38) + HEIGHT / 2 / 8;
  private scale = 8;

  constructor(readonly page: Page) {}

  async drag(dx: number, dy: number): Promise<void> {
    await this.page.mouse.move(600, 300);
    await this.page.mouse.down();
    await this.page.mouse.move(600 + dx, 300 + dy, { steps: 8 });
    await this.page.mouse.up();
    this.left -= dx / this.scale;
    this.top += dy / this.scale;
  }

  async zoom(x: number, y: number, factor: number): Promise<void> {
    await this.page.mouse.move(x, y);
    await this.page.mouse.wheel(0, -400 * Math.log2(factor));
    this.left += (x / this.scale) * (1 - 1 / factor);
    this.top -= (y / this.scale) * (1 - 1 / factor);
    this.scale *= factor;
  }

  placeAt(x: number, y: number): Place {
    const lat = (2 * Math.atan(Math.exp((this.top - y / this.scale) * RADIANS))) / RADIANS - 90;
    return { lon: this.left + x / this.scale, lat };
  }

  async held(): Promise<Aircraft[]> {
    const aircraft = await this.page.evaluate("import('/app.js').then(({ view }) => [...view.values()])");
    return (aircraft as Aircraft[]).sort(byId);
  }

  /** Waits until the page holds and counts exactly those of `all` that fall in its window. */
  async sees(all: Aircraft[]): Promise<Aircraft[]> {
    const [northWest, southEast] = [this.placeAt(0, 0), this.placeAt(WIDTH, HEIGHT)];
    const inside = all
      .filter(({ lat }) => lat >= southEast.lat && lat <= northWest.lat)
      .filter(({ lon }) => [lon - 360, lon, lon + 360].some((x) => x >= northWest.lon && x <= southEast.lon))
      .sort(byId);
    // As JSON, which has no -0.
    await expect
      .poll(async () => JSON.stringify(await this.held()) === JSON.stringify(inside), PATIENCE)
      .toBe(true);
    await expect
      .poll(() => this.page.textContent('#count'), PATIENCE)
      .toBe(inside.length.toLocaleString('en'));
    return inside;
  }
}

describeWith('chromium')('the map example', () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: findProgram('chromium'), args: FLAGS });
  });
  afterEach(stopProcesses);
  afterAll(() => browser?.close());

  /** `faults` are exceptions, and requests that leave this machine. */
  async function visit(...flags: string[]) {
    // This tsconfig points 'rangecast' at the sources, so the test needs no build.
    const env = { TSX_TSCONFIG_PATH: 'test/examples/tsconfig.json' };
    const server = new NodeProcess(['examples/map/server.mjs', '--port', '0', ...flags], { env });
    const { map, broker } = JSON.parse((await server.waitFor('stdout', /^\{.*\n/))[0]);
    const page = await browser.newPage({ viewport: { width: WIDTH, height: HEIGHT } });
    onTestFinished(() => page.close());
    const faults: string[] = [];
    const check = (url: string) => new URL(url).hostname !== '127.0.0.1' && faults.push(url);
    page.on('pageerror', (error) => faults.push(error.message));
    page.on('request', (request) => check(request.url()));
    page.on('websocket', (socket) => check(socket.url()));
    await page.goto(map);
    await page.locator('#filter', { hasText: 'wrap' }).waitFor();
    return { visitor: new Visitor(page), page, broker, faults };
  }

  it('holds exactly the aircraft in its window, as the window and the aircraft move', async () => {
    const { visitor, page, broker, faults } = await visit('--still');
    const all = aircraftAt(0);
    await visitor.sees(all);
    await visitor.zoom(1000, 350, 4);
    const inland = await visitor.sees(all);
    expect(inland.length).toBeGreaterThan(100);
    expect(inland.length).toBeLessThan(all.length);

    await visitor.zoom(1000, 350, 1 / 2);
    await visitor.drag(550, -200);
    await visitor.drag(400, -50);
    const pacific = await visitor.sees(all);
    expect(new Set(pacific.map(({ lon }) => Math.sign(lon)))).toEqual(new Set([-1, 1]));

    const later = aircraftAt(1.5);
    const radar = await connect(broker);
    await radar.publish('aircraft', later, { key: 'id' });
    await radar.close();
    expect(await visitor.sees(later)).not.toEqual(pacific);

    await page.mouse.click(500, 250);
    const pin = visitor.placeAt(500, 250);
    const nearest = later.toSorted((a, b) => kilometres(pin, a) - kilometres(pin, b)).slice(0, 5);
    await expect
      .poll(() => page.locator('#nearest li').allTextContents(), PATIENCE)
      .toEqual(nearest.map((aircraft) => `${aircraft.id}: ${Math.round(kilometres(pin, aircraft))} km`));

    await visitor.drag(550, 0);
    await visitor.drag(300, 0);
    const beyond = await visitor.sees(later);
    expect(new Set(beyond.map(({ lon }) => Math.sign(lon)))).toEqual(new Set([1]));
    expect(await page.textContent('#trouble')).toBe('');
    expect(faults).toEqual([]);
  }, 120_000);

  it('flies the aircraft by itself, and paints them', async () => {
    const { page, faults } = await visit();
    const picture = () => page.evaluate("document.getElementById('map').toDataURL()");
    const before = await picture();
    await page.locator('#changes', { hasText: /[1-9]\d* moved/ }).waitFor();
    await expect.poll(async () => (await picture()) !== before, PATIENCE).toBe(true);
    expect(faults).toEqual([]);
  });
});
