/** Running totals. The first five and `replayed` count events. */
export interface Counters {
  published: number;
  delivered: number;
  /** Once for each link sent on. */
  forwarded: number;
  /** From other brokers. */
  received: number;
  /** Received, then neither delivered nor forwarded. */
  wasted: number;
  /** Fetched from a source's log or the journal. */
  replayed: number;
  /** `gap` messages sent. */
  gaps: number;
  /** Requests answered with an error. */
  refused: number;
  /** Clients closed for not reading. */
  slowClosed: number;
}

/** What `/status` answers. */
export interface BrokerStatus {
  id: string;
  url: string;
  position: readonly [x: number, y: number];
  ready: boolean;
  neighbors: { id: string; url: string; position: readonly [x: number, y: number] }[];
  counters: Counters;
  gauges: Record<
    'connections' | 'subscriptions' | 'streams' | 'sources' | 'keys' | 'valueBytes' | 'logBytes',
    number
  >;
}
