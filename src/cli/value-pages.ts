import type { Client, EventData } from '../client/node.js';

const PAGE_VALUES = 10_000;

export interface KeyedPage {
  events: EventData[];
  keys: string[];
  ttls: (number | null)[];
}

/** All of a stream's values with their keys, in order. It throws rather than leave any out. */
export async function* valuePages(
  client: Client,
  stream: string,
  fields?: readonly string[],
): AsyncGenerator<KeyedPage> {
  let after: string | undefined;
  do {
    const { events, keys, ttls, partial, next } = await client.query(
      stream,
      {},
      { keys: true, limit: PAGE_VALUES, after, fields },
    );
    if (keys === undefined || ttls === undefined) throw new Error('the broker is too old to list keys');
    if (partial) throw new Error(`some broker's share of ${JSON.stringify(stream)} is missing`);
    yield { events, keys, ttls };
    after = next;
  } while (after !== undefined);
}
