/** Real servers and clients for one test. All of it is closed when the test ends. */

import { connect as connectNats } from 'nats';
import { expect, onTestFinished, vi } from 'vitest';
import { connect } from '../../src/client/node.js';
import { startBridge } from '../../src/nats/bridge/bridge.js';
import { startBroker } from '../../src/server/start-broker.js';
import { startNatsServer } from '../support/nats-server.js';

export const until = (check) => vi.waitFor(check, { timeout: 40_000, interval: 20 });
export const untilLength = (list, length) => until(() => expect(list.length).toBeGreaterThanOrEqual(length));
export const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);
export const numbers = (events) => events.map((event) => event.n);
export const sorted = (list) => [...list].sort((a, b) => a - b);

/** Closed in the reverse order of starting. */
export async function owned(starting) {
  const thing = await starting;
  onTestFinished(() => Promise.resolve(thing.close()).catch(() => {}));
  return thing;
}

export function recordingLog() {
  const lines = [];
  const record = (fields, message) => lines.push({ ...fields, message });
  return { lines, debug: record, info: record, warn: record, error: record };
}

export async function natsRig(serverOptions = {}, access = {}) {
  const server = await owned(startNatsServer(serverOptions));
  const nats = await owned(
    connectNats({ servers: server.url, maxReconnectAttempts: -1, reconnectTimeWait: 50, ...access }),
  );
  const manager = await nats.jetstreamManager({ checkAPI: false, timeout: 30_000 });
  return {
    server,
    nats,
    manager,
    /** The messages on a subject, from now on. */
    async listen(subject) {
      const messages = [];
      nats.subscribe(subject, { callback: (_, message) => messages.push(message) });
      await nats.flush();
      return messages;
    },
    /** Publishes to JetStream once, through any restart of the server. */
    async store(subject, event) {
      const options = { msgID: `${subject} ${event.n}`, timeout: 500 };
      await until(() => nats.jetstream().publish(subject, JSON.stringify(event), options));
    },
    /** Waits until a JetStream stream has this many messages, and returns all that it has. */
    async stored(stream, count) {
      const state = async () =>
        (await (await nats.jetstreamManager({ timeout: 500 })).streams.info(stream)).state;
      await until(async () => expect((await state()).messages).toBeGreaterThanOrEqual(count));
      const { last_seq: last } = await until(state);
      return Promise.all(range(1, last + 1).map((seq) => manager.streams.getMessage(stream, { seq })));
    },
  };
}

export async function readyBroker(options = {}) {
  const broker = await owned(startBroker({ port: 0, ...options }));
  await broker.ready();
  return broker;
}

/** The events of a new subscription. */
export async function collect(client, stream, filter = {}, options = {}) {
  const events = [];
  await client.subscribe(stream, filter, (event) => events.push(event), options);
  return events;
}

/** NATS and a broker, with a plain client of each. */
export async function bridgeRig(serverOptions = {}, brokerOptions = {}) {
  const [rig, broker] = await Promise.all([natsRig(serverOptions), readyBroker(brokerOptions)]);
  const client = await owned(connect(broker.url));
  const log = recordingLog();
  const bridge = (options) => owned(startBridge({ nats: rig.server.url, url: broker.url, log, ...options }));
  return { ...rig, broker, client, log, bridge };
}
