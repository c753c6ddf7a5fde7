import { readFileSync } from 'node:fs';
import { type Browser, chromium, type WebSocketRoute } from 'playwright-core';
import { afterAll, afterEach, beforeAll, expect, it, onTestFinished } from 'vitest';
import { aircraftAt } from '../../examples/map/data.mjs';
import { connect } from '../../src/client/node.js';
import { NodeProcess, stopProcesses } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { type Aircraft, HEIGHT, PATIENCE, type Place, RADIANS, Visitor, WIDTH } from './map-visitor.js';

const FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--disable-background-networking',
  '--disable-component-update',
];
const ALASKA = { lon: -152, lat: 65 };
const AUSTRALIA = { lon: 134, lat: -22 };
const OPEN_SEA = { lon: 170, lat: 30 };

const sides = (aircraft: Aircraft[]) => new Set(aircraft.map(({ lon }) => (lon < 0 ? 'west' : 'east')));
const BOTH_SIDES = new Set(['west', 'east']);

function kilometres(a: Place, b: Place): number {
  const [p, q] = [a.lat * RADIANS, b.lat * RADIANS];
  const cosine = Math.sin(p) * Math.sin(q) + Math.cos(p) * Math.cos(q) * Math.cos((a.lon - b.lon) * RADIANS);
  return 6371.0088 * Math.acos(cosine);
}

async function publish(broker: string, aircraft: Aircraft[]): Promise<void> {
  const radar = await connect(broker);
  await radar.publish('aircraft', aircraft, { key: 'id' });
  await radar.close();
}

/** Stands between a page and every broker. It notes each `sub`, and can be cut. */
class Line {
  readonly subs: { filter: { $within: { bbox: number[] } } }[] = [];
  private up = true;
  private readonly ends: WebSocketRoute[] = [];

  carry(socket: WebSocketRoute): void {
    if (!this.up) return void socket.close();
    const server = socket.connectToServer();
    socket.onMessage((frame) => {
      this.subs.push(...[JSON.parse(String(frame))].flat().filter(({ op }) => op === 'sub'));
      server.send(frame);
    });
    this.ends.push(socket, server);
  }

  async cut(): Promise<void> {
    this.up = false;
    await Promise.all(this.ends.splice(0).map((end) => end.close()));
  }

  mend(): void {
    this.up = true;
  }
}

it("shows all of the map example's rangecast code in its README", () => {
  const read = (name: string) => readFileSync(new URL(`../../examples/map/${name}`, import.meta.url), 'utf8');
  expect(read('README.md')).toContain(`\`\`\`js\n${read('public/live.js')}\`\`\``);
});

describeWith('chromium')('the map example', () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: findProgram('chromium'), args: FLAGS });
  });
  afterEach(stopProcesses);
  afterAll(() => browser?.close());

  /** `faults` are exceptions, warnings, and requests that leave this machine. */
  async function visit(flags: string[], line?: Line) {
    // This tsconfig points 'rangecast' at the sources, so the test needs no build.
    const env = { TSX_TSCONFIG_PATH: 'test/examples/tsconfig.json' };
    const server = new NodeProcess(['examples/map/server.mjs', '--port', '0', ...flags], { env });
    const { map, broker } = JSON.parse((await server.waitFor('stdout', /^\{.*\n/))[0]);
    // The map then stops where a gesture leaves it.
    const reducedMotion = 'reduce';
    const page = await browser.newPage({ viewport: { width: WIDTH, height: HEIGHT }, reducedMotion });
    onTestFinished(() => page.close());
    const faults: string[] = [];
    const check = (url: string) => new URL(url).hostname !== '127.0.0.1' && faults.push(url);
    page.on('pageerror', (error) => faults.push(error.message));
    page.on('console', (note) => note.text().includes('rangecast') && faults.push(note.text()));
    page.on('request', (request) => check(request.url()));
    page.on('websocket', (socket) => check(socket.url()));
    if (line) await page.routeWebSocket(/./, (socket) => line.carry(socket));
    await page.goto(map);
    await page.locator('#count', { hasText: 'aircraft' }).waitFor();
    return { visitor: new Visitor(page), page, broker, faults };
  }

  it('shows cells or aircraft by the zoom, across 180° and beyond, and catches up after being offline', async () => {
    const line = new Line();
    const { visitor, page, broker, faults } = await visit(['--still'], line);
    const all = aircraftAt(0);
    await visitor.seesCells(all, 11.25);

    // The first two pans bring no other cell into the window, so they are not worth a request.
    line.subs.length = 0;
    await visitor.drag(6, 0);
    await visitor.drag(-6, 0);
    await visitor.drag(228, 110);
    expect(sides(await visitor.seesCells(all, 11.25))).toEqual(BOTH_SIDES);
    const boxes = line.subs.map(({ filter }) => filter.$within.bbox);
    expect(new Set(boxes.map(String)).size).toBe(boxes.length);
    expect(new Set(boxes.flat().map((edge) => Math.abs(edge % 11.25)))).toEqual(new Set([0]));

    await visitor.drag(0, -170);
    await visitor.zoom(2);
    expect(sides(await visitor.seesCells(all, 2.8125))).toEqual(BOTH_SIDES);
    await visitor.zoom(1);
    const pacific = await visitor.seesAircraft(all);
    expect(sides(pacific)).toEqual(BOTH_SIDES);
    expect((await visitor.viewport()).west).toBeLessThan(-180);

    const later = aircraftAt(1.5);
    await publish(broker, later);
    expect(await visitor.seesAircraft(later)).not.toEqual(pacific);

    await page.mouse.click(500, 250);
    const pin = (await visitor.viewport()).placeAt(500, 250);
    const nearest = later.toSorted((a, b) => kilometres(pin, a) - kilometres(pin, b)).slice(0, 5);
    await expect
      .poll(() => page.locator('#nearest li').allTextContents(), PATIENCE)
      .toEqual(nearest.map((aircraft) => `${aircraft.id}: ${Math.round(kilometres(pin, aircraft))} km`));

    // Offline, it keeps what it has. The pan and the moves that it misses are made good afterwards.
    const notice = page.locator('#offline');
    expect(await notice.isVisible()).toBe(false);
    await line.cut();
    await notice.waitFor();
    const latest = aircraftAt(3);
    await publish(broker, latest);
    await visitor.seesAircraft(later);
    await visitor.drag(700, 0);
    line.mend();
    await notice.waitFor({ state: 'hidden' });
    expect(sides(await visitor.seesAircraft(latest))).toEqual(new Set(['east']));

    // Eastwards, into the next copy of the world.
    await visitor.zoom(-3);
    for (let i = 0; i < 2; i++) await visitor.drag(-1060, 0);
    expect((await visitor.viewport()).east).toBeGreaterThan(270);
    expect(sides(await visitor.seesCells(latest, 11.25))).toEqual(BOTH_SIDES);
    const land = () => Promise.all([ALASKA, AUSTRALIA, OPEN_SEA].map((place) => visitor.isLand(place)));
    await expect.poll(land, PATIENCE).toEqual([true, true, false]);
    await publish(broker, all);
    await visitor.seesCells(all, 11.25);

    expect(await page.textContent('#trouble')).toBe('');
    expect(faults).toEqual([]);
  }, 120_000);

  it('flies the aircraft by itself', async () => {
    const { visitor, faults } = await visit([]);
    const before = await visitor.marks();
    expect(before).not.toEqual([]);
    await expect.poll(() => visitor.marks(), PATIENCE).not.toEqual(before);
    expect(faults).toEqual([]);
  });
});
