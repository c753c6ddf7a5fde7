/**
 * Performs the steps of a transcript against a broker, and puts the answers in a form that does not depend on
 * framing, chance or the time of day. Recording and replaying both go through here.
 */

import { openDeadEnd } from './dead-end.js';
import { WireClient } from './wire-client.js';

const ANSWERS = ['welcome', 'ok', 'events', 'result', 'gap', 'error', 'drain', 'close'];
const HEADERS = ['content-type', 'allow', 'www-authenticate', 'retry-after', 'access-control-allow-origin'];
const PREFLIGHT_HEADERS = ['access-control-allow-methods', 'access-control-allow-headers'];
const RECENT_MS = 600_000;

export class Conversation {
  private readonly clients = new Map();
  /** For each client, how many of its messages belong to earlier steps. */
  private readonly read = new Map();
  /** Sources have random ids, so they are numbered in order of appearance. */
  private readonly sources = [];
  private readonly brokers = [];
  private deadEnd;

  constructor(
    private readonly startBroker,
    private readonly format,
  ) {}

  /** In the options, `DEAD_END` is an address that never answers. */
  async start({ options, ready = true }) {
    this.deadEnd = await openDeadEnd();
    const given = JSON.parse(JSON.stringify(options ?? {}).replaceAll('DEAD_END', this.deadEnd.address));
    this.brokers.push(await this.startBroker({ port: 0, id: 'first', position: [0, 0], ...given }));
    if (ready) await this.brokers[0].ready();
  }

  async close() {
    for (const client of this.clients.values()) client.socket.terminate();
    await Promise.all(this.brokers.map((broker) => broker.close()));
    this.deadEnd?.close();
  }

  /** Resolves with the response, if the step is an HTTP request. */
  async perform(step) {
    const [broker] = this.brokers;
    if (step.http) return request(broker.url, step.http);
    if (step.broker === 'drain') await broker.close();
    if (step.broker === 'join') this.brokers.push(await this.startBroker({ port: 0, join: broker.url }));
    if (step.from === undefined) return;
    if (!this.clients.has(step.from)) {
      const url = new URL(step.path ?? '/', broker.url);
      this.clients.set(step.from, await WireClient.open(url, this.format, step.headers));
    }
    const client = this.clients.get(step.from);
    if (step.send) client.send(this.filledIn(step.send));
    if (step.hex) client.socket.send(Buffer.from(step.hex, 'hex'), { binary: this.format === 'cbor' });
    if (step.socket) client.socket[step.socket]();
  }

  /**
   * What each client has heard in this step. Periodic messages count only if the step `awaits` their op,
   * and then only the first. Unknown ops never do, nor does the one that the step `ignores`.
   */
  heard({ awaits, ignores }) {
    const heard = {};
    for (const [name, client] of this.clients) {
      const fresh = client.messages.slice(this.read.get(name));
      const awaited = fresh.find(({ op }) => op === awaits);
      const answers = fresh
        .filter((message) => (ANSWERS.includes(message.op) && message.op !== ignores) || message === awaited)
        .flatMap((message) => (message.op === 'events' ? deliveries(message) : message))
        .map((message) => this.masked(message));
      if (answers.length > 0) heard[name] = inPromisedOrder(answers);
    }
    return heard;
  }

  endStep() {
    for (const [name, client] of this.clients) this.read.set(name, client.messages.length);
  }

  /**
   * In a request, `{ $last: [CLIENT, FIELD] }` is that field of the last message that had it, and
   * `{ $letters: N }` is a text of that length.
   */
  private filledIn(value) {
    if (typeof value !== 'object' || value === null) return value;
    if (Array.isArray(value)) return value.map((each) => this.filledIn(each));
    if (value.$letters) return 'x'.repeat(value.$letters);
    if (!value.$last) return mapValues(value, (each) => this.filledIn(each));
    const [name, field] = value.$last;
    return this.clients.get(name).last((message) => field in message)[field];
  }

  private masked(message) {
    const source = (id) => {
      if (typeof id !== 'string') return id;
      if (!this.sources.includes(id)) this.sources.push(id);
      return `<source ${this.sources.indexOf(id) + 1}>`;
    };
    const masks = {
      message: anyText,
      next: anyText,
      source,
      position: ([id, seq]) => [source(id), seq],
      urls: (urls) => urls.map((url) => `<broker ${this.brokers.findIndex((each) => each.url === url) + 1}>`),
      // A client that has not named itself is given a random name.
      publisher: (name) => (/^named/.test(name) ? name : anyText(name)),
      cursor: (cursor) => ({
        ...cursor,
        time: recentTime(cursor.time),
        floor: recentTime(cursor.floor),
        sources: Object.fromEntries(Object.entries(cursor.sources).map(([id, seq]) => [source(id), seq])),
        closed: cursor.closed.map(source),
      }),
    };
    return mapValues(message, (value, field) => (masks[field] ? masks[field](value) : value));
  }
}

const anyText = (text) => (typeof text === 'string' && text !== '' ? '<text>' : text);
const recentTime = (time) =>
  typeof time === 'number' && Math.abs(time - Date.now()) < RECENT_MS ? '<time>' : time;

function mapValues(object, change) {
  const entries = Object.entries(object).filter(([, value]) => value !== undefined);
  return Object.fromEntries(entries.map(([field, value]) => [field, change(value, field)]));
}

/** One for each event and subscription, with the numbers that the protocol tells a client to work out. */
function deliveries({ events, subs, changes, keys, base, at, first, numbers, ...shared }) {
  return events.flatMap((event, i) =>
    subs[i].map((id) => ({
      ...shared,
      id,
      event,
      change: changes?.[i],
      viewKey: keys?.[i],
      seq: at && base + at[i],
      number: numbers ? numbers[i] : at && first + at[i],
    })),
  );
}

/**
 * Order is promised for one id only, and among keyed events for one key only. A `cursor` counts with the
 * next `ok`, which it must precede. Events that are not tracked may come on either side of an `ok`.
 */
function inPromisedOrder(answers) {
  const idOf = (answer, i) =>
    answer.op === 'cursor' ? answers.slice(i).find(({ op }) => op === 'ok')?.id : answer.id;
  const keyOf = (answer) => `${answer.viewKey ?? answer.event?.[answer.key] ?? ''}`;
  const byId = new Map();
  answers.forEach((answer, i) => {
    const untracked = answer.op === 'events' && answer.change === undefined;
    const id = `${idOf(answer, i) ?? '~'}${untracked ? ' events' : ''}`;
    const stretches = byId.get(id) ?? byId.set(id, []).get(id);
    if (keyOf(answer) && stretches.length > 0 && keyOf(stretches.at(-1)[0])) stretches.at(-1).push(answer);
    else stretches.push([answer]);
  });
  return [...byId.keys()]
    .sort()
    .flatMap((id) => byId.get(id))
    .flatMap((stretch) => stretch.sort((a, b) => keyOf(a).localeCompare(keyOf(b))));
}

/** With `shape`, only the types of the body's fields count. */
async function request(url, { path, shape, ...init }) {
  const response = await fetch(new URL(path, url.replace(/^ws/, 'http')), init);
  const text = await response.text();
  const names = init.method === 'OPTIONS' ? [...HEADERS, ...PREFLIGHT_HEADERS] : HEADERS;
  const headers = Object.fromEntries([...response.headers].filter(([name]) => names.includes(name)));
  if (headers['content-type'] !== 'application/json' || text === '')
    return { status: response.status, headers };
  const body = JSON.parse(text, (field, value) => (field === 'message' ? anyText(value) : value));
  return { status: response.status, headers, body: shape ? shapeOf(body) : body };
}

function shapeOf(value) {
  if (Array.isArray(value)) return value.map(shapeOf);
  return typeof value === 'object' && value !== null ? mapValues(value, shapeOf) : `<${typeof value}>`;
}
