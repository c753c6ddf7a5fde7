/** The dashboard: it polls the broker that served it, and connects to it as any page would. */

import { type Client, connect, RangecastError } from '../client/browser.js';
import { pageCookie } from '../protocol/page-cookie.js';
import type { Survey } from '../server/routes.js';
import type { BrokerStatus } from '../server/start-broker.js';
import { byId, html, setText } from './elements.js';
import { compactNumber } from './format.js';
import { showMemory } from './memory-panel.js';
import { MeshPanel } from './mesh-panel.js';
import { Rates } from './rates.js';
import { StreamPanel } from './stream-panel.js';

const RATE_COUNTERS = ['published', 'delivered', 'forwarded', 'received', 'wasted'] as const;

const counterRates = new Rates();

const POLL_MS = 1000;
const FETCH_TIMEOUT_MS = 15_000;
const TOKEN_CODES = ['unauthorized', 'token_expired'];

const mesh = new MeshPanel();
const streams = new StreamPanel();

/** Held in memory only, and never put in a URL. */
let token: string | undefined;
let client: Promise<Client | undefined> | undefined;
/** The broker wants another token, so there is no point in asking it anything until then. */
let refused = false;

function showState(state: string): void {
  byId('state').dataset.state = state;
  setText(byId('state'), state);
}

/** The row of figures about the broker that serves the page. */
function showCounters({ counters, gauges }: BrokerStatus): void {
  counterRates.add(performance.now(), new Map(Object.entries(counters)));
  const figures: [string, number][] = [
    ...RATE_COUNTERS.map((name): [string, number] => [`${name} / s`, counterRates.perSecond(name)]),
    ['connections', gauges.connections],
    ['subscriptions', gauges.subscriptions],
    ['gaps', counters.gaps],
  ];
  byId('tiles').replaceChildren(
    ...figures.map(([label, value]) => html('div', html('dt', label), html('dd', compactNumber(value)))),
  );
}

function askForToken(reason: string): void {
  setText(byId('login-reason'), reason);
  byId('login').hidden = false;
}

function report(error: Error): void {
  if (!(error instanceof RangecastError && TOKEN_CODES.includes(error.code))) return;
  refused = true;
  showState('needs a token');
  askForToken(token === undefined ? 'This broker needs a token.' : error.message);
}

async function fetchJson<T>(path: string): Promise<T> {
  const asked = token;
  const response = await fetch(path, {
    headers: token === undefined ? {} : { authorization: `Bearer ${token}` },
    signal: AbortSignal.timeout(FETCH_TIMEOUT_MS),
  });
  const body = await response.json();
  if (asked !== token) throw new RangecastError('closed', 'The answer is for an earlier token.');
  if (!response.ok) throw new RangecastError(body.code, body.message);
  return body;
}

async function openClient(): Promise<Client | undefined> {
  try {
    // biome-ignore lint/suspicious/noDocumentCookie: the Cookie Store API needs HTTPS
    document.cookie = `${pageCookie(location.origin)}; SameSite=Strict`;
    // The page's policy lets it reach only the broker that served it.
    const opened = await connect(new URL('.', location.href).href, {
      token,
      discover: false,
      onError: report,
    });
    streams.use(opened);
    return opened;
  } catch (error) {
    client = undefined;
    report(error as Error);
    return undefined;
  }
}

async function pollStatus(): Promise<void> {
  try {
    const status = await fetchJson<BrokerStatus>('status');
    client ??= openClient();
    setText(byId('broker'), `${status.id} at ${status.url}`);
    showState(status.ready ? 'ready' : 'not ready');
    showCounters(status);
    showMemory(status.memory);
    const survey = await fetchJson<Survey>('survey');
    mesh.show(survey);
    streams.offer(
      [...new Set(survey.brokers.flatMap(({ trees }) => trees.map(({ stream }) => stream)))].sort(),
    );
  } catch (error) {
    if (!(error instanceof RangecastError)) showState('unreachable');
    else if (error.code !== 'forbidden') report(error);
    else if (token === undefined) {
      showState('refused');
      setText(byId('mesh-summary'), error.message);
    } else {
      // A tenant can still plot its own streams.
      client ??= openClient();
      showState('streams only');
      askForToken('To see the mesh, use a token made with --monitor.');
    }
  }
}

async function repeat(task: () => Promise<void>): Promise<void> {
  for (;;) {
    if (!refused && !document.hidden) await task();
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

byId('login').addEventListener('submit', async (event) => {
  event.preventDefault();
  const field = byId<HTMLInputElement>('token');
  const given = field.value.trim();
  if (!/^[\w.-]+$/.test(given)) return askForToken('That is not a token.');
  field.value = '';
  byId('login').hidden = true;
  refused = true;
  await (await client)?.close();
  streams.use(undefined);
  [token, client, refused] = [given, undefined, false];
  await pollStatus();
});

void repeat(pollStatus);
void repeat(() => streams.sample());
