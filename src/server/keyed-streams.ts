import type { Broker } from '../broker/broker.js';
import { Deferred } from '../core/deferred.js';
import { RecentMap } from '../core/recent-map.js';
import { TokenBucket } from '../core/token-bucket.js';
import type { Filter } from '../filter/box.js';
import { fingerprintOf } from '../filter/fingerprint.js';
import { parseFilter } from '../filter/parse.js';

const REMEMBERED = 1000;
const FRESH_MS = 5000;
const QUERIES_PER_SECOND = 20;
/** A warning is not worth a longer wait. A later answer serves the next request. */
const LONGEST_WAIT_MS = 250;

interface KeyedCheck {
  keyed: boolean | Promise<boolean>;
  readonly staleAt: number;
  /** This broker held some of the stream's keys. A change in that shows the answer to be out of date. */
  readonly held: boolean;
}

/** Which streams have current values. It is only for a warning, so it asks the mesh seldom, and in doubt says no. */
export class KeyedStreams {
  private readonly checks = new RecentMap<string, KeyedCheck>(REMEMBERED);
  private readonly rate: TokenBucket;

  constructor(private readonly broker: Pick<Broker, 'context' | 'services'>) {
    this.rate = new TokenBucket(broker.context.clock, QUERIES_PER_SECOND);
  }

  /** A confined token learns only of the values inside its filter. */
  has(stream: string, confinement: Filter | undefined): boolean | Promise<boolean> {
    const { queries, store } = this.broker.services.values;
    const now = this.broker.context.clock.now();
    const held = store.tables.has(stream);
    const key = keyOf(stream, confinement);
    const last = this.checks.get(key);
    if (last !== undefined && now < last.staleAt && held === last.held) return last.keyed;
    if (this.rate.empty) return false;
    this.rate.take(1);
    const answer = new Deferred<boolean>();
    const check: KeyedCheck = { keyed: answer.promise, staleAt: now + FRESH_MS, held };
    const timer = setTimeout(answer.resolve, LONGEST_WAIT_MS, false);
    this.checks.set(key, check);
    queries.ask(stream, { kind: 'count' }, confinement ?? parseFilter({}), now, ({ result }) => {
      clearTimeout(timer);
      check.keyed = result.count > 0;
      answer.resolve(check.keyed);
    });
    return answer.promise;
  }

  /** The stream has just been given values. */
  forget(stream: string, confinement: Filter | undefined): void {
    this.checks.delete(keyOf(stream, confinement));
  }
}

function keyOf(stream: string, confinement: Filter | undefined): string {
  return `${confinement && fingerprintOf(confinement)} ${stream}`;
}
