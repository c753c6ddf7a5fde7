import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, expect, it } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { connect } from '../../src/client/node.js';
import { silentLogger } from '../../src/core/logger.js';
import { encodeMessage } from '../../src/overlay/codec.js';
import { LinkServer } from '../../src/server/link-server.js';
import { proveAsAcceptor, proveAsDialer } from '../../src/server/mesh-proof.js';
import { Refusals } from '../../src/server/refusals.js';
import { selfSigned } from './certificate.js';
import { defer, http, listen, meshSecret, Raw, recordingLog, serve, until } from './harness.js';

/** Dials as a broker does, and records what the link's handler hears. */
function dial(url: string, handshakeMs = 30_000) {
  const refusals = new Refusals(silentLogger);
  const links = new LinkServer({
    secret: meshSecret,
    handshakeMs,
    frameBytes: 2 ** 20,
    lingerMs: 100,
    refusals,
    log: silentLogger,
  });
  defer(() => links.close());
  const heard = { frames: [], activity: 0, closed: undefined };
  const wire = links.dial(url, {
    frame: (bytes) => heard.frames.push(bytes),
    activity: () => heard.activity++,
    closed: (refused, cause) => {
      heard.closed = { refused, cause };
    },
  });
  return { wire, heard, closed: () => until(() => heard.closed) };
}

async function fakeBroker(onConnection) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 }).on('connection', onConnection);
  await once(server, 'listening');
  defer(() => server.close());
  return `ws://127.0.0.1:${server.address().port}`;
}

/** Runs the acceptor's proof, then passes frames on. */
function accepting(onFrame) {
  return (ws) => {
    const proof = proveAsAcceptor(meshSecret, (frame) => ws.send(frame));
    proof.next();
    ws.once(
      'message',
      (answer) => proof.next(answer).value && ws.on('message', (frame) => onFrame(frame, ws)),
    );
  };
}

describe('the proof of the mesh secret', () => {
  function run(dialerSecret: string, acceptorSecret: string) {
    const frames: Buffer[] = [];
    const acceptor = proveAsAcceptor(acceptorSecret, (frame) => frames.push(frame));
    const dialer = proveAsDialer(dialerSecret, (frame) => frames.push(frame));
    acceptor.next();
    dialer.next();
    dialer.next(frames[0]);
    return { frames, dialer, accepted: acceptor.next(frames[1]).value };
  }

  it('convinces both ends without holding the secret', () => {
    const { frames, dialer, accepted } = run(meshSecret, meshSecret);
    expect([accepted, dialer.next(frames[2]).value]).toEqual([true, true]);
    expect(Buffer.concat(frames).includes(meshSecret)).toBe(false);
  });

  it('gives a dialer with another secret nothing but the nonce', () => {
    expect(run('another', meshSecret)).toMatchObject({ accepted: false, frames: { length: 2 } });
  });

  it('holds for one direction and one connection only', () => {
    const { frames, dialer } = run(meshSecret, meshSecret);
    expect(dialer.next(frames[1].subarray(32)).value).toBe(false);
    expect(run(meshSecret, meshSecret).dialer.next(frames[2]).value).toBe(false);
    const later = proveAsAcceptor(meshSecret, () => {});
    later.next();
    expect(later.next(frames[1]).value).toBe(false);
  });
});

describe('a wire', () => {
  it('holds frames until the link is proven, and sends them even if closed by then', async () => {
    const got: string[] = [];
    const { wire, heard } = dial(await fakeBroker(accepting((frame) => got.push(frame.toString()))));
    wire.send(Buffer.from('one'));
    wire.send(Buffer.from('two'));
    expect(wire.buffered).toBe(6);
    wire.close();
    await until(() => got.length === 2);
    expect([got, heard]).toEqual([['one', 'two'], { frames: [], activity: 0, closed: undefined }]);
  });

  it('shows activity while a frame is incomplete', async () => {
    const { wire, heard } = dial(
      await fakeBroker(accepting((_frame, ws) => ws.send('part', { fin: false }))),
    );
    wire.send(Buffer.from('go'));
    await until(() => heard.activity >= 2);
    expect(heard.frames).toEqual([]);
  });

  it('sends nothing to a listener that cannot prove the secret', async () => {
    const got: Buffer[] = [];
    const url = await fakeBroker((ws) => {
      ws.send(Buffer.alloc(32));
      ws.on('message', (frame) => got.push(frame) && ws.send(Buffer.alloc(32)));
    });
    const { wire, closed } = dial(url);
    wire.send(Buffer.from('events'));
    expect(await closed()).toEqual({ refused: false, cause: expect.stringMatching(/mesh secret/) });
    expect(got.map(({ length }) => length)).toEqual([64]);
  });

  it('is refused only where nothing listens', async () => {
    const server = createServer((socket) => socket.resetAndDestroy());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const url = `ws://127.0.0.1:${server.address().port}`;
    expect((await dial(url).closed()).refused).toBe(false);
    await once(server.close(), 'close');
    expect((await dial(url).closed()).refused).toBe(true);
    expect(await dial(await fakeBroker(() => {}), 200).closed()).toEqual({
      refused: false,
      cause: 'the handshake timed out',
    });
    const nowhere = dial('not a URL');
    expect(nowhere.heard.closed).toBeUndefined();
    expect((await nowhere.closed()).refused).toBe(false);
  });
});

describe('a mesh', () => {
  it.each(['a different mesh secret', undefined])(
    'does not let in a broker with the secret %j',
    async (other) => {
      const log = recordingLog();
      const member = await serve({ meshSecret });
      const stranger = await listen({ meshSecret: other, join: [member.url], log });
      await until(async () => /reason="mesh_secret"\} [1-9]/.test((await http(member, '/metrics')).text));
      await until(() => log.lines.join().includes('failed to prove the mesh secret'));
      expect([member.status().neighbors, (await http(stranger, '/readyz')).status]).toEqual([[], 503]);
      const waiting = expect(stranger.ready()).rejects.toMatchObject({ code: 'closed' });
      await stranger.close();
      await waiting;
    },
  );

  it('drops a peer that sends much, or nothing, before its proof', async () => {
    for (const [handshake, bytes] of [
      [600_000, 2000],
      [200, 0],
    ]) {
      const ws = new WebSocket(`${(await serve({ meshSecret, timers: { handshake } })).url}/mesh`);
      await once(ws, 'open');
      if (bytes > 0) ws.send(Buffer.alloc(bytes), { fin: false });
      expect((await once(ws, 'close'))[0]).toBe(1006);
    }
  });

  it.each([
    ['bytes that are no message', Buffer.from('not a message')],
    ['a hello without a sender', encodeMessage({ t: 'o.hello', version: 1 })],
  ])('loses only the link that sends %s', async (_name, frame) => {
    const timers = { handshakeMs: 600_000 };
    const first = await serve({ meshSecret, timers });
    const second = await serve({ meshSecret, timers, join: [first.url] });
    const subscriber = await Raw.open(second.url);
    await subscriber.ask({ op: 'sub', stream: 's' });
    const { wire, closed } = dial(first.url);
    wire.send(frame);
    await closed();
    await http(first, '/streams/s', { body: '{"n":1}' });
    await until(() => subscriber.events.length === 1);
    expect(first.status().neighbors.map(({ id }) => id)).toEqual([second.id]);
  });

  it('carries events over TLS, and links only to a certificate that it trusts', async () => {
    const { cert, key } = selfSigned();
    const tls = { cert, key, ca: cert };
    const first = await serve({ meshSecret, tls });
    const second = await serve({ meshSecret, tls, join: [first.url] });
    expect(first.url).toMatch(/^wss:/);
    const [publisher, subscriber] = await Promise.all(
      [first, second].map(({ url }) => connect(url, { tls: { ca: cert } })),
    );
    defer(() => Promise.all([publisher.close(), subscriber.close()]));
    const got: object[] = [];
    await subscriber.subscribe('s', 'n > 1', (event) => got.push(event));
    await publisher.publish('s', [{ n: 1 }, { n: 2 }]);
    await until(() => got.length > 0);
    expect(got).toEqual([{ n: 2 }]);

    await expect(Raw.open(first.url)).rejects.toThrow(/self.signed/);
    await expect(Raw.open(first.url.replace('wss:', 'ws:'))).rejects.toThrow();
    const log = recordingLog();
    const wary = await listen({ meshSecret, tls: { ca: selfSigned().cert }, join: [first.url], log });
    await until(() => /self.signed/.test(log.lines.join()));
    expect(wary.status().ready).toBe(false);
  });
});
