import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Encoder } from 'cbor-x';
import WebSocket from 'ws';
import { parseJson, stringifyJson } from './fixtures.js';

const cbor = new Encoder({ useRecords: false, mapsAsObjects: true, variableMapSize: true });
const WAIT_MS = 20_000;

/** Polls until `probe` gives something. */
export async function until(what, probe) {
  for (const deadline = performance.now() + WAIT_MS; performance.now() < deadline; await sleep(5)) {
    const found = await probe();
    if (found) return found;
  }
  throw new Error(`Timed out waiting for ${what}`);
}

/** A client of protocol 1 that shares no code with the product. */
export class WireClient {
  /** All that has arrived. The end of the connection is `{ op: 'close', status, reason }`. */
  readonly messages = [];
  readonly socket;

  private constructor(
    url,
    private readonly format,
    headers,
  ) {
    this.socket = new WebSocket(url, format === 'cbor' ? 'rangecast.cbor' : undefined, { headers });
    this.socket.on('message', (data, binary) => {
      if (binary !== (format === 'cbor')) throw new Error(`A frame of the wrong kind for ${format}`);
      // Through JSON, so that a number is the same whichever width CBOR gave it.
      this.messages.push(...[parseJson(binary ? stringifyJson(cbor.decode(data)) : `${data}`)].flat());
    });
    this.socket.on('close', (status, reason) =>
      this.messages.push({ op: 'close', status, reason: `${reason}` }),
    );
    // A close follows every error.
    this.socket.on('error', () => {});
  }

  static async open(url, format = 'json', headers = {}) {
    const client = new WireClient(url, format, headers);
    await once(client.socket, 'open');
    return client;
  }

  send(message) {
    this.socket.send(this.format === 'cbor' ? cbor.encode(message) : stringifyJson(message));
  }

  /** Resolves with the answer that has the request's id, and rejects if that is an error. */
  async ask(request) {
    this.send(request);
    const answer = await until(`the answer to ${request.id}`, () => this.last(({ id }) => id === request.id));
    if (answer.op === 'error') throw new Error(`${answer.code}: ${answer.message}`);
    return answer;
  }

  last(wanted) {
    return this.messages.findLast(wanted);
  }
}
