import type { Broker, BrokerSurvey } from '../broker/broker.js';

/** The answer to `GET /survey`. */
export interface Survey {
  /** The broker that asked. */
  self: string;
  /** When, in milliseconds since 1970. Rates are differences between surveys. */
  time: number;
  brokers: BrokerSurvey[];
}

/** A survey costs the whole mesh a broadcast, so any number of dashboards share one. */
export function cachedSurvey(broker: Broker, keepMs: number): () => Promise<Survey> {
  let latest: Promise<Survey> | undefined;
  let staleAt = Infinity;
  return () => {
    if (latest === undefined || performance.now() >= staleAt) {
      const time = Date.now();
      staleAt = Infinity;
      latest = new Promise<Survey>((resolve) => {
        broker.survey((brokers) => resolve({ self: broker.status().id, time, brokers }));
      }).finally(() => {
        staleAt = performance.now() + keepMs;
      });
    }
    return latest;
  };
}
