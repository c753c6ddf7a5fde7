/** The client of `plain-server.mjs`. */

import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import WebSocket from 'ws';
import type { Deliver, LoadTarget } from '../../src/load/load.js';
import type { LoadEvent, LoadFilter } from '../../src/load/workload.js';

export async function startPlainServer(): Promise<{ url: string; process: ChildProcess }> {
  const server = fork(new URL('./plain-server.mjs', import.meta.url), { execArgv: [] });
  const [port] = await once(server, 'message');
  return { url: `ws://127.0.0.1:${port}`, process: server };
}

export class PlainTarget implements LoadTarget {
  private constructor(
    readonly server: ChildProcess,
    private readonly publisher: WebSocket,
    private readonly subscribers: WebSocket[],
  ) {}

  static async open(connections: number): Promise<PlainTarget> {
    const { url, process: server } = await startPlainServer();
    // It skips masking on loopback, as rangecast's client does.
    const options = { perMessageDeflate: false, generateMask: (mask: Buffer) => void mask.fill(0) };
    const sockets = Array.from({ length: connections + 1 }, () => new WebSocket(url, options));
    await Promise.all(sockets.map((socket) => once(socket, 'open')));
    return new PlainTarget(server, sockets[0], sockets.slice(1));
  }

  async subscribe(filters: readonly LoadFilter[], deliver: Deliver): Promise<void> {
    for (const [place, socket] of this.subscribers.entries()) {
      socket.on('message', (data) => {
        const { events, subs } = JSON.parse(data.toString());
        for (let i = 0; i < events.length; i++) for (const id of subs[i]) deliver(id, events[i]);
      });
      const subscribe = [...filters.entries()].filter(([i]) => i % this.subscribers.length === place);
      socket.send(JSON.stringify({ subscribe }));
      await once(socket, 'message');
    }
  }

  prepare(events: readonly LoadEvent[]): (from: number, to: number) => void {
    const texts = events.map((event) => JSON.stringify(event));
    return (from, to) => this.publisher.send(`{"events":[${texts.slice(from, to).join(',')}]}`);
  }

  async flush(): Promise<void> {}

  async close(): Promise<void> {
    for (const socket of [this.publisher, ...this.subscribers]) socket.terminate();
    this.server.kill();
  }
}
