/** Clients with no library, for `plain-server.mjs` or for a broker. */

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

/** What a client of plain WebSockets and JSON sends. */
export interface Dialect {
  subscribe(filters: [id: number, filter: LoadFilter][]): object;
  /** A frame up to its list of events. */
  publishHead: string;
}

export const PLAIN_DIALECT: Dialect = {
  subscribe: (subscribe) => ({ subscribe }),
  publishHead: '{"events":',
};

export const RANGECAST_DIALECT: Dialect = {
  subscribe: (filters) => filters.map(([id, filter]) => ({ op: 'sub', id, stream: 'events', filter })),
  publishHead: '{"op":"pub","stream":"events","events":',
};

export class PlainTarget implements LoadTarget {
  private constructor(
    private readonly dialect: Dialect,
    private readonly publisher: WebSocket,
    private readonly subscribers: WebSocket[],
  ) {}

  static async open(url: string, dialect: Dialect, connections: number): Promise<PlainTarget> {
    // It skips masking on loopback, as rangecast's client does.
    const options = { perMessageDeflate: false, generateMask: (mask: Buffer) => void mask.fill(0) };
    const sockets = Array.from({ length: connections + 1 }, () => new WebSocket(url, options));
    await Promise.all(sockets.map((socket) => once(socket, 'open')));
    return new PlainTarget(dialect, sockets[0], sockets.slice(1));
  }

  async subscribe(filters: readonly LoadFilter[], deliver: Deliver): Promise<void> {
    for (const [place, socket] of this.subscribers.entries()) {
      const own = [...filters.entries()].filter(([i]) => i % this.subscribers.length === place);
      let unanswered = own.length;
      socket.on('message', (data) => {
        const content = JSON.parse(data.toString());
        for (const { op, events, subs } of Array.isArray(content) ? content : [content]) {
          // The plain server answers them all at once.
          if (subs === undefined) unanswered -= op === 'ok' ? 1 : own.length;
          else for (let i = 0; i < events.length; i++) for (const id of subs[i]) deliver(id, events[i]);
        }
      });
      socket.send(JSON.stringify(this.dialect.subscribe(own)));
      while (unanswered > 0) await once(socket, 'message');
    }
  }

  prepare(events: readonly LoadEvent[]): (from: number, to: number) => void {
    const texts = events.map((event) => JSON.stringify(event));
    const { publishHead } = this.dialect;
    return (from, to) => this.publisher.send(`${publishHead}[${texts.slice(from, to).join(',')}]}`);
  }

  async flush(): Promise<void> {}

  async close(): Promise<void> {
    for (const socket of [this.publisher, ...this.subscribers]) socket.terminate();
  }
}
