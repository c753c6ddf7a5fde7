/** The dashboard: it polls the broker that served it, and connects to it as any page would. */

import { type Client, connect, RangecastError } from '../client/browser.js';
import { parseJson } from '../protocol/json.js';
import { pageCookie } from '../protocol/page-cookie.js';
import type { Survey } from '../server/routes.js';
import type { BrokerStatus } from '../server/start-broker.js';
import { showClients } from './clients-panel.js';
import { byId, html, setText } from './elements.js';
import { compactNumber, shortened } from './format.js';
import { showJournal } from './journal-panel.js';
import { showMemory } from './memory-panel.js';
import { MeshPanel } from './mesh-panel.js';
import { StreamPanel } from './stream-panel.js';
import { StreamPicker } from './stream-picker.js';
import { WatchedBroker } from './watched-broker.js';

const RATE_COUNTERS = ['published', 'delivered', 'forwarded', 'received', 'wasted'] as const;

let watched = new WatchedBroker();

const POLL_MS = 1000;
const FETCH_TIMEOUT_MS = 15_000;
const TOKEN_CODES = ['unauthorized', 'token_expired'];

const mesh = new MeshPanel();
const panel = new StreamPanel(fetchJson);
const picker = new StreamPicker((name) => {
  stream = name;
  panel.use(connected, stream);
  mesh.follow(stream);
});

/** Held in memory only, and never put in a URL. */
let token: string | undefined;
let client: Promise<Client | undefined> | undefined;
let connected: Client | undefined;
let stream = '';
/** The broker wants another token, so there is no point in asking it anything until then. */
let refused = false;

function showState(state: string): void {
  byId('state').dataset.state = state;
  setText(byId('state'), state);
}

/** The row of figures about the watched broker. */
function showCounters({ counters, gauges, clients }: BrokerStatus): void {
  const figures: [string, number][] = [
    ...RATE_COUNTERS.map((name): [string, number] => [`${name} / s`, watched.rates.perSecond(name)]),
    ['connections', gauges.connections],
    ['subscriptions', gauges.subscriptions],
    ['lagging here', clients.lagging],
    ['gaps', counters.gaps],
  ];
  byId('tiles').replaceChildren(
    ...figures.map(([label, value]) => html('div', html('dt', label), html('dd', compactNumber(value)))),
  );
}

function showSurvey(survey: Survey | undefined): void {
  showClients(survey);
  showJournal(survey);
  if (survey === undefined) mesh.clear();
  else {
    mesh.show({ ...survey, self: watched.id ?? survey.self });
    picker.show(survey);
  }
}

function useClient(opened: Client | undefined): void {
  connected = opened;
  picker.use(opened);
  panel.use(opened, stream);
  document.body.classList.toggle('connected', opened !== undefined);
}

/** Takes off the page what only a token with `monitor` shows. */
function stopMonitoring(): void {
  watched = new WatchedBroker();
  document.body.classList.remove('monitoring');
  for (const id of ['broker', 'tiles', 'lost', 'memory-total', 'memory-meter', 'memory-uses'])
    byId(id).replaceChildren();
  showSurvey(undefined);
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
  // A fence may hold integers beyond 2^53.
  const body = parseJson(await response.text()) as T & Pick<RangecastError, 'code' | 'message'>;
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
    useClient(opened);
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
    if (watched.accept(status, performance.now())) {
      setText(byId('broker'), `${status.id} at ${status.url}`);
      showState(status.ready ? 'ready' : 'not ready');
      showCounters(status);
      showMemory(status.memory);
    }
    const lost = status.lost.map(({ id }) => id).join(', ');
    setText(byId('lost'), lost && `Out of reach, so answers may be partial: ${shortened(lost, 200)}`);
    document.body.classList.add('monitoring');
    showSurvey(await fetchJson<Survey>('survey'));
  } catch (error) {
    if (!(error instanceof RangecastError)) showState('unreachable');
    else if (error.code !== 'forbidden') report(error);
    else if (token === undefined) {
      showState('refused');
      setText(byId('lost'), error.message);
    } else {
      // A tenant can still plot its own streams.
      client ??= openClient();
      showState('streams only');
      askForToken('To see the mesh, its clients and its journal, use a token made with --monitor.');
    }
  }
}

async function repeat(task: () => Promise<void>): Promise<void> {
  for (;;) {
    if (!refused && !document.hidden) await task();
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
  }
}

byId('change-token').addEventListener('click', () => askForToken('Another token:'));

byId('login').addEventListener('submit', async (event) => {
  event.preventDefault();
  const field = byId<HTMLInputElement>('token');
  const given = field.value.trim();
  if (!/^[\w.-]+$/.test(given)) return askForToken('That is not a token.');
  field.value = '';
  byId('login').hidden = true;
  byId('change-token').hidden = false;
  refused = true;
  await (await client)?.close();
  useClient(undefined);
  stopMonitoring();
  [token, client, refused] = [given, undefined, false];
  await pollStatus();
});

void repeat(pollStatus);
void repeat(() => {
  picker.tick();
  return panel.tick(picker.figuresOf(stream)?.fences);
});
