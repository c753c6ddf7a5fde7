/** Follows docs/tutorial.md: its own commands in one bash, with only the ports changed, and its pages in Chromium. */

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { marked } from 'marked';
import { type Browser, chromium, type Page } from 'playwright-core';
import { expect, it, onTestFinished } from 'vitest';
import { docText } from '../support/docs.js';
import { freePorts } from '../support/ports.js';
import { jsonLines, ROOT } from '../support/processes.js';
import { describeWith, findProgram } from '../support/programs.js';
import { openShell } from '../support/shell.js';

const PORTS = ['7400', '7401', '7402', '7403', '8080', '8443'];
const FILES_WITH_PORTS = ['site.mjs', 'broker.json', 'nginx.conf'];
const FLAGS = ['--disable-gpu', '--disable-background-networking', '--disable-component-update'];
const PATIENCE = { timeout: 30_000 };
const ACME = ['van-1', 'van-3', 'van-5'];
const ALL = ['van-1', 'van-2', 'van-3', 'van-4', 'van-5', 'van-6'];

/** Each block of commands, with its heading and the output that is shown right after it. */
function stepsOf(text: string) {
  const tokens = marked.lexer(text).filter(({ type }) => type !== 'space');
  return tokens.flatMap((token, i) => {
    if (token.lang !== 'sh') return [];
    const heading = tokens.slice(0, i).findLast(({ type }) => type === 'heading').text;
    return [
      { heading, commands: token.text, shown: tokens[i + 1].type === 'code' ? tokens[i + 1] : undefined },
    ];
  });
}

/** Positions and times differ from run to run, so what the page shows is held to the names and types. */
const shape = (value: unknown) =>
  typeof value === 'object' ? Object.entries(value).map(([name, part]) => [name, shape(part)]) : typeof value;

const vansIn = async (page: Page, selector: string) =>
  (await page.locator(selector).allTextContents()).flatMap((text) => text.match(/van-\d/) ?? []);
const vansOn = async (page: Page) => (await vansIn(page, '#vans text')).sort();
const visitorsOn = (page: Page) => vansIn(page, '#visits li');

/** Every van is drawn somewhere else than it was. */
async function expectMoving(page: Page) {
  const places = () => page.locator('#vans g').evaluateAll((vans) => vans.map((van) => van.style.transform));
  const before = await places();
  await expect.poll(async () => (await places()).filter((at) => before.includes(at)), PATIENCE).toEqual([]);
}

async function follow(folder: string, browser: Browser) {
  const free = await freePorts(PORTS.length);
  const withPorts = (text: string) =>
    text.replace(new RegExp(`\\b(${PORTS.join('|')})\\b`, 'g'), (port) => `${free[PORTS.indexOf(port)]}`);
  const text = withPorts(docText('tutorial.md'));
  const [install, ...steps] = stepsOf(text);
  // The one block that is not run, since it needs the registry. The caller has packed and unpacked the package.
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  expect(install.commands).toContain(`npm install ../rangecast-${version}.tgz`);

  const shell = openShell(folder);
  onTestFinished(shell.close);
  /** Runs the blocks under the next heading, and gives what each printed. */
  async function section(heading: string) {
    expect(steps[0].heading).toBe(heading);
    const printed: string[] = [];
    while (steps[0]?.heading === heading) {
      const { commands, shown } = steps.shift();
      const { failed, stdout, stderr } = await shell.run(commands);
      const refused = shown?.lang === 'text';
      expect(failed, `${commands}\n${stdout}${stderr}`).toBe(refused);
      if (refused) expect(stderr.trim()).toBe(shown.text);
      else if (shown) expect(shape(jsonLines(stdout)), commands).toEqual(shape(jsonLines(shown.text)));
      printed.push(stdout);
    }
    return printed;
  }

  const faults: string[] = [];
  const context = await browser.newContext({ ignoreHTTPSErrors: true });
  context.on('weberror', (fault) => faults.push(fault.error().message));
  context.on(
    'request',
    (request) => new URL(request.url()).hostname === '127.0.0.1' || faults.push(request.url()),
  );
  async function open(address: string) {
    const page = await context.newPage();
    await expect.poll(() => page.goto(address).then((response) => response.status()), PATIENCE).toBe(200);
    return page;
  }

  await section('Install');
  for (const name of FILES_WITH_PORTS) {
    writeFileSync(join(folder, name), withPorts(readFileSync(join(folder, name), 'utf8')));
  }
  await section('Start a broker');
  const [, event] = await section('Publish the vans');
  expect(JSON.parse(event).tenant).toBe('globex');

  await section('Open the map');
  const map = await open(text.match(/Open <(.*?)>/)[1]);
  await expect.poll(() => vansOn(map), PATIENCE).toEqual(ALL);
  await expectMoving(map);
  await section('Get an alert at the depot');
  await expect.poll(() => map.locator('#visits').innerText(), PATIENCE).toMatch(/van-\d (enter|exit) depot/);
  await map.close();

  await section('Make the secrets');
  await section('Start three brokers and nginx');
  const [, count] = await section('Give out tokens');
  expect(JSON.parse(count)).toEqual({ count: 6, partial: false });

  const [vans, visit, addresses] = await section('See what the customer sees');
  expect(jsonLines(vans)).toEqual(ACME.map((id) => ({ id, tenant: 'acme' })));
  expect(JSON.parse(visit).tenant).toBe('acme');
  const [operatorAddress, acmeAddress] = addresses.match(/https:\S+/g);
  const [acme, operator] = await Promise.all([open(acmeAddress), open(operatorAddress)]);
  await expect.poll(() => Promise.all([vansOn(acme), vansOn(operator)]), PATIENCE).toEqual([ACME, ALL]);
  const site = acmeAddress.split('#')[0];
  const status = async (path: string) => (await context.request.get(site + path)).status();
  expect(await Promise.all(['live/', 'live/mesh', 'jwt.secret'].map(status))).toEqual([200, 404, 404]);

  const [afterCrash] = await section('Kill a broker');
  expect(jsonLines(afterCrash)).toMatchObject([{ tenant: 'acme' }, { count: 6, partial: false }]);
  await Promise.all([expectMoving(acme), expectMoving(operator)]);
  // Globex has visits too, and Acme's page has been open for them.
  const tenantsOn = async (page: Page) =>
    new Set((await visitorsOn(page)).map((van) => (ACME.includes(van) ? 'acme' : 'globex')));
  await expect.poll(() => tenantsOn(operator), PATIENCE).toEqual(new Set(['acme', 'globex']));
  await expect.poll(() => tenantsOn(acme), PATIENCE).toEqual(new Set(['acme']));
  expect(await vansOn(acme)).toEqual(ACME);

  const [own] = await section('Add your own fleet');
  const bakery = await open(own.match(/https:\S+/)[0]);
  const labels = async (group: string) => (await bakery.locator(`${group} text`).allTextContents()).sort();
  await expect.poll(() => labels('#vans'), PATIENCE).toEqual(['bread-1 bakery', 'bread-2 bakery']);
  expect(await labels('#depots')).toEqual(['ovens']);
  expect(faults).toEqual([]);
  await context.close();

  await section('Stop');
  expect(steps).toEqual([]);
}

/** `folder` has the package installed. */
export function describeTutorial(folder: string): void {
  it('the tutorial quotes its files as they are', () => {
    const read = (name: string) => readFileSync(join(ROOT, 'examples/fleet', name), 'utf8');
    const text = docText('tutorial.md');
    expect(text).toContain(read('broker.json'));
    expect(read('public/map.js')).toContain(text.match(/```js\n(.*)/)[1]);
  });

  describeWith('nginx')('the tutorial', () =>
    describeWith('curl')('in a shell', () =>
      describeWith('chromium')('and a browser', () => {
        it('ends in a secured mesh, where a customer sees only their own vans and visits', async () => {
          const browser = await chromium.launch({ executablePath: findProgram('chromium'), args: FLAGS });
          onTestFinished(() => browser.close());
          await follow(folder, browser);
        }, 180_000);
      }),
    ),
  );
}
