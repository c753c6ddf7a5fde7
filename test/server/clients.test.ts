import { once } from 'node:events';
import { createServer } from 'node:http';
import { describe, expect, it, vi } from 'vitest';
import { silentLogger } from '../../src/core/logger.js';
import { ClientServer } from '../../src/server/client-server.js';
import { Refusals } from '../../src/server/refusals.js';
import { defer, Raw, until } from './harness.js';

const PING_MS = 32_000;

/** The sockets alone, with the test in the broker's place and in charge of the ping timer. */
async function setUp(onFrame = (_text: string) => {}) {
  const sessions = [];
  const broker = {
    acceptClient(socket) {
      const session = { socket, frames: [], open: true };
      sessions.push(session);
      return {
        frame(bytes) {
          onFrame(bytes.toString());
          session.frames.push(bytes.toString());
        },
        closed() {
          session.open = false;
        },
      };
    },
  };
  const refusals = new Refusals(silentLogger);
  const setTimer = vi.spyOn(globalThis, 'setInterval');
  const clients = new ClientServer(broker, {
    frameBytes: 1000,
    pingMs: PING_MS * 1000,
    lingerMs: 100,
    refusals,
    log: silentLogger,
  });
  const [[tick]] = setTimer.mock.calls;
  setTimer.mockRestore();
  const server = createServer().on('upgrade', (request, socket, head) =>
    clients.accept(request, socket, head),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  defer(() => Promise.all([server.close(), clients.close()]));
  const period = () => {
    for (let turn = 0; turn < 32; turn++) tick();
  };
  return { sessions, refusals, period, url: `ws://127.0.0.1:${server.address().port}` };
}

describe("a client's socket", () => {
  it('is dropped if it answers no ping, unless the broker has paused it', async () => {
    const { url, sessions, refusals, period } = await setUp();
    const [dead] = [await Raw.open(url, { autoPong: false }), await Raw.open(url, { autoPong: false })];
    sessions[1].socket.pause();
    let pings = 0;
    dead.ws.on('ping', () => pings++);
    for (let i = 0; i < 10; i++) period();
    await dead.closed;
    await until(() => !sessions[0].open);
    expect([pings, sessions[1].open, refusals.counts.get('unresponsive')]).toEqual([2, true, 1]);
  });

  it('stays for as long as it answers', async () => {
    const { url, sessions, period } = await setUp();
    const { ws } = await Raw.open(url);
    for (let round = 0; round < 5; round++) {
      period();
      period();
      await once(ws, 'ping');
      // The answer to our own ping shows that the server has read the pong before it.
      ws.ping();
      await once(ws, 'pong');
    }
    expect(sessions[0].open).toBe(true);
  });

  it('passes on what the client sent before it left, even while paused', async () => {
    const { url, sessions } = await setUp();
    const { ws, closed } = await Raw.open(url);
    sessions[0].socket.pause();
    await new Promise((resolve) => ws.send('last words', resolve));
    ws.terminate();
    await closed;
    sessions[0].socket.resume();
    await until(() => !sessions[0].open);
    expect(sessions[0].frames).toEqual(['last words']);
  });

  it('is the only casualty of an exception in the broker', async () => {
    const { url, sessions } = await setUp(JSON.parse);
    const [unlucky, other] = [await Raw.open(url), await Raw.open(url)];
    unlucky.ws.send('{');
    expect(await unlucky.closed).toEqual({ status: 1011, reason: 'internal' });
    other.ws.send('{}');
    await until(() => sessions[1].frames.length === 1);
  });
});
