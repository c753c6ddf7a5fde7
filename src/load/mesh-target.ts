import {
  type Client,
  type ClientOptions,
  connect,
  type PublishOptions,
  type Subscription,
} from '../client/node.js';
import type { Deliver, LoadTarget } from './load.js';
import type { LoadEvent, LoadFilter } from './workload.js';

/** Subscriptions asked for at a time. */
const SUBSCRIBE_STEP = 10_000;

export interface MeshTargetOptions {
  stream: string;
  /** The publisher's broker. */
  publisher: string;
  /** The subscribers' connections are spread over these. */
  subscribers: readonly string[];
  connections: number;
  client?: ClientOptions;
  publish?: PublishOptions;
}

/** A rangecast mesh, loaded through the client library. */
export class MeshTarget implements LoadTarget {
  readonly subscriptions: Subscription[] = [];

  private constructor(
    private readonly options: MeshTargetOptions,
    private readonly publisher: Client,
    private readonly subscribers: readonly Client[],
  ) {}

  static async open(options: MeshTargetOptions): Promise<MeshTarget> {
    const { publisher, subscribers, connections } = options;
    // Which broker serves which client is part of what is measured.
    const client = { movable: false, ...options.client };
    const clients: Client[] = [];
    try {
      clients.push(await connect(publisher, client));
      for (let i = 0; i < connections; i++)
        clients.push(await connect(subscribers[i % subscribers.length], client));
    } catch (error) {
      await closeAll(clients);
      throw error;
    }
    return new MeshTarget(options, clients[0], clients.slice(1));
  }

  async subscribe(filters: readonly LoadFilter[], deliver: Deliver): Promise<void> {
    const { subscribers, options } = this;
    for (let first = 0; first < filters.length; first += SUBSCRIBE_STEP) {
      const asked = filters.slice(first, first + SUBSCRIBE_STEP).map((filter, i) => {
        const place = first + i;
        const client = subscribers[place % subscribers.length];
        return client.subscribe<LoadEvent>(options.stream, filter, (event: LoadEvent) =>
          deliver(place, event),
        );
      });
      this.subscriptions.push(...(await Promise.all(asked)));
    }
  }

  prepare(events: readonly LoadEvent[]): (from: number, to: number) => void {
    const { stream, client, publish } = this.options;
    if (client?.format === 'cbor')
      return (from, to) => this.publisher.publish(stream, events.slice(from, to), publish);
    const texts = events.map((event) => JSON.stringify(event));
    return (from, to) => this.publisher.publishJson(stream, texts.slice(from, to), publish);
  }

  flush(): Promise<void> {
    return this.publisher.flush();
  }

  close(): Promise<void> {
    return closeAll([this.publisher, ...this.subscribers]);
  }
}

async function closeAll(clients: readonly Client[]): Promise<void> {
  await Promise.allSettled(clients.map((client) => client.close()));
}
