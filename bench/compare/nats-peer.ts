/** The NATS peer: a subject for each tile, and exact filtering in the client. */

import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { connect, type NatsConnection } from 'nats';
import type { Deliver, LoadTarget } from '../../src/load/load.js';
import { RbushMatcher } from '../../src/load/rbush-matcher.js';
import type { LoadEvent, LoadFilter } from '../../src/load/workload.js';
import { type NatsServer, startNatsServer } from '../../test/support/nats-server.js';

/** A side in the units of the first two ranges; a subject for each text; or one subject for everything. */
export type Tile = number | 'text' | 'none';

export async function startNatsCluster(count: number): Promise<NatsServer[]> {
  if (count === 1) return [await startNatsServer({ jetstream: false })];
  const ports: number[] = [];
  for (let i = 0; i < count; i++) ports.push(await freePort());
  const routes = ports.map((port) => `"nats://127.0.0.1:${port}"`).join(', ');
  const config = (port: number): string =>
    `cluster { name: bench, listen: "127.0.0.1:${port}", routes: [${routes}] }`;
  return Promise.all(ports.map((port) => startNatsServer({ jetstream: false, config: config(port) })));
}

async function freePort(): Promise<number> {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

export class NatsTarget implements LoadTarget {
  private constructor(
    private readonly publisher: NatsConnection,
    private readonly subscribers: NatsConnection[],
    private readonly tile: Tile,
    private readonly attributes: string[],
  ) {}

  static async open(urls: string[], connections: number, tile: Tile, model: LoadFilter): Promise<NatsTarget> {
    const open = (i: number): Promise<NatsConnection> =>
      connect({ servers: urls[i % urls.length], noAsyncTraces: true, ignoreClusterUpdates: true });
    const subscribers = await Promise.all(Array.from({ length: connections }, (_, i) => open(i)));
    return new NatsTarget(await open(0), subscribers, tile, Object.keys(model));
  }

  async subscribe(filters: readonly LoadFilter[], deliver: Deliver): Promise<void> {
    const { subscribers, publisher } = this;
    for (const [place, connection] of subscribers.entries()) {
      const own = [...filters.entries()].filter(([i]) => i % subscribers.length === place);
      const matcher = new RbushMatcher(own);
      const callback = (_error: unknown, { data }: { data: Uint8Array }): void => {
        const event = JSON.parse(Buffer.from(data.buffer, data.byteOffset, data.length).toString());
        if (this.attributes.length === 0) deliver(own[0][0], event);
        else matcher.match(event, deliver);
      };
      for (const subject of new Set(own.flatMap(([, filter]) => this.subjectsOf(filter))))
        connection.subscribe(subject, { callback });
      // A cluster passes subscriptions on in order, so when this one answers, the others are in place.
      connection.subscribe(`ready.${place}`, { callback: (_error, message) => message.respond() });
      await connection.flush();
      for (const end = Date.now() + 10_000; !(await publisher.request(`ready.${place}`).catch(() => false)); )
        if (Date.now() > end) throw new Error('The NATS servers have not formed a cluster.');
    }
  }

  prepare(events: readonly LoadEvent[]): (from: number, to: number) => void {
    const payloads = events.map((event) => Buffer.from(JSON.stringify(event)));
    const subjects = events.map((event) => {
      const point = this.attributes.map((name) => [
        name,
        this.tile === 'text' ? event[name] : [event[name], event[name]],
      ]);
      return this.subjectsOf(Object.fromEntries(point))[0];
    });
    return (from, to) => {
      for (let i = from; i < to; i++) this.publisher.publish(subjects[i], payloads[i]);
    };
  }

  flush(): Promise<void> {
    return this.publisher.flush();
  }

  async close(): Promise<void> {
    await Promise.all([this.publisher, ...this.subscribers].map((connection) => connection.close()));
  }

  private subjectsOf(filter: LoadFilter): string[] {
    const { tile, attributes } = this;
    if (tile === 'none') return ['e'];
    if (tile === 'text') return [`e.${filter[attributes[0]]}`];
    const [[left, right], [bottom, top]] = attributes
      .slice(0, 2)
      .map((name) => (filter[name] as number[]).map((end) => Math.floor(end / tile)));
    const subjects: string[] = [];
    for (let x = left; x <= right; x++) for (let y = bottom; y <= top; y++) subjects.push(`e.${x}_${y}`);
    return subjects;
  }
}
