import { getEventListeners } from 'node:events';
import { setImmediate as turn } from 'node:timers/promises';
import { describe, expect, it, vi } from 'vitest';
import { connect } from '../../src/client/node.js';
import { openDeadEnd } from '../compatibility/dead-end.js';
import { defer, serve, until } from '../server/harness.js';
import { connected, events, outcome, Rig } from './scripted-broker.js';

// Vitest fails the run on an unhandled rejection, so every case here also shows that there is none.

const failing = (message: string) => () => Promise.reject(new Error(message));

async function open(options = {}) {
  const client = await connect((await serve()).url, options);
  defer(() => client.close());
  return client;
}

describe('an async callback that throws', () => {
  it('reaches onError, whichever it is, and delivery goes on', async () => {
    const rig = connected({
      onState: failing('state'),
      onGap: failing('gap'),
      onWarning: failing('warning'),
    });
    const first = await rig.subscribe({}, failing('event'), { onCursor: failing('cursor'), nonsense: 1 });
    const second = await rig.subscribe({}, () => {}, { onGap: failing('own gap') });
    rig.socket.say(events([1, 2], [first.sent.id]));
    rig.socket.say({ op: 'gap', stream: 's', subs: [first.sent.id, second.sent.id], reason: 'source_lost' });
    const tracking = rig.client.track('s', {}, failing('change'));
    const { id, group } = rig.socket.take().at(-1);
    rig.socket.ok({ id });
    (await tracking).subscribe(failing('listener'));
    rig.socket.say({
      op: 'events',
      stream: 's',
      group,
      events: [{}],
      subs: [[id]],
      changes: ['enter'],
      keys: ['k'],
    });
    await turn();
    const messages = rig.errors.map(({ message }) => message);
    expect(new Set(messages)).toEqual(
      new Set(['state', 'warning', 'cursor', 'event', 'gap', 'own gap', 'change', 'listener']),
    );
    expect(messages.filter((message) => message === 'event')).toHaveLength(2);
  });

  it('is printed if it is onError itself', async () => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    defer(() => warn.mockRestore());
    connected({ onError: failing('again') }).client.publish('s', 7);
    await turn();
    expect(warn.mock.calls).toEqual([['rangecast:', new Error('again')]]);
  });

  it('is reported once if it is a failed publish', async () => {
    const rig = connected();
    const { sent } = await rig.subscribe({}, () => rig.client.publish('t', 7));
    rig.socket.say(events([1], [sent.id]));
    await turn();
    expect(rig.errors).toMatchObject([{ code: 'bad_event' }]);
  });
});

it('track takes a handler, with options after it', async () => {
  const client = await open();
  await client.publish('s', { id: 'a', n: 1, more: 2 }, { key: 'id' });
  const handler = vi.fn();
  await client.track('s', 'n > 0', handler, { fields: ['n'] });
  await client.delete('s', 'a');
  await until(() => handler.mock.calls.length === 2);
  expect(handler.mock.calls).toEqual([
    ['enter', { n: 1 }, 'a'],
    ['exit', { n: 1 }, 'a', 'deleted'],
  ]);
});

it('a misspelt option gets one warning, and the call goes on', async () => {
  const warnings = [];
  const client = await open({ onWarning: (warning) => warnings.push(warning), keeptrying: true });
  for (const options of [{}, { keys: 'id' }, { keys: 'id' }, 'id']) client.publish('s', { id: 1 }, options);
  await client.flush({ timeout: 5 });
  await client.subscribe('s', {}, () => {}, { sinse: 0, spare: undefined });
  await (await client.track('s', {}, { onchange() {} })).update({}, { margin: 1 });
  await client.query('s', {}, { limt: 1, signal: new AbortController().signal });
  expect(warnings.map(({ message }) => message.replace(', so it is ignored', ''))).toEqual([
    '"connect" has no option "keeptrying". Did you mean "keepTrying"?',
    '"publish" has no option "keys". Did you mean "key"?',
    'The options of "publish" must be an object, so the string is ignored.',
    '"flush" has no option "timeout".',
    '"subscribe" has no option "sinse". Did you mean "since"?',
    '"track" has no option "onchange". Did you mean "onChange"?',
    '"update" has no option "margin".',
    '"query" has no field "limt". Did you mean "limit"?',
  ]);
  expect(warnings[0].code).toBe('unknown_option');
});

it('connect takes a URL, alone or in a list', async () => {
  const { port, url } = await serve();
  for (const address of [new URL(`http://127.0.0.1:${port}`), [new URL(url)]]) {
    const client = await connect(address);
    expect(client.url).toBe(`ws://127.0.0.1:${port}`);
    await client.close();
  }
});

it('connect gives the sentence with which a broker refuses the upgrade', async () => {
  await expect(connect(`ws://127.0.0.1:${(await serve()).port}/elsewhere`)).rejects.toThrow(/404\. \w+ /);
});

describe('a signal', () => {
  const CALLS = {
    subscribe: (client, options) => client.subscribe('s', {}, options),
    track: (client, options) => client.track('s', {}, options),
    query: (client, options) => client.query('s', {}, options),
    sample: (client, options) => client.sample('s', options),
    streams: (client, options) => client.streams(options),
    fences: (client, options) => client.fences('s', options),
  };

  it.each(Object.entries(CALLS))(
    'rejects %s with its reason, and keeps it from being sent',
    async (_, call) => {
      const rig = new Rig();
      const controller = new AbortController();
      const { signal } = controller;
      const [waiting] = [call(rig.client, { signal }), call(rig.client, { signal })];
      controller.abort(new Error('enough'));
      const [late] = [call(rig.client, { signal }), call(rig.client, { signal })];
      await turn();
      for (const each of [waiting, late]) await expect(each).rejects.toBe(signal.reason);
      expect([rig.socket.accept().take(), rig.errors]).toEqual([[], []]);
      expect(await outcome(call(rig.client, { signal: controller }))).toBe('bad_message');
    },
  );

  it('closes any number of subscriptions and views, and ends their loops', async () => {
    const client = await open();
    const controller = new AbortController();
    const { signal } = controller;
    const all = await Promise.all(
      Array.from({ length: 20 }, (_, i) => CALLS[i % 2 ? 'track' : 'subscribe'](client, { signal })),
    );
    const next = all[0].entries().next();
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    controller.abort();
    expect([all.every(({ closed }) => closed), (await next).done, client.state]).toEqual([
      true,
      true,
      'connected',
    ]);
  });

  it('ends the wait of ready and flush, and leaves a failure to the next flush', async () => {
    const { client, socket } = connected({ queueBytes: 2000 });
    const controller = new AbortController();
    client.publish('s', { pad: 'x'.repeat(1200) });
    const waits = [client.ready({ signal: controller.signal }), client.flush({ signal: controller.signal })];
    controller.abort();
    for (const wait of waits) await expect(wait).rejects.toBe(controller.signal.reason);
    socket.refuse(socket.take()[0], 'forbidden');
    await turn();
    expect(await outcome(client.flush())).toBe('forbidden');
  });

  it('gives up a connect, or closes its client', async () => {
    const deadEnd = await openDeadEnd();
    defer(() => deadEnd.close());
    const [controller, states] = [new AbortController(), []];
    const { signal } = controller;
    const client = await open({ signal });
    const waiting = connect(deadEnd.address, {
      signal,
      keepTrying: true,
      onState: (state) => states.push(state),
    });
    controller.abort();
    await expect(waiting).rejects.toMatchObject({ name: 'AbortError' });
    expect([client.state, states]).toEqual(['closed', ['closed']]);
  });
});
