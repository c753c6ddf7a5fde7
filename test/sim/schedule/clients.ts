import type { Grant } from '../../../src/broker/grant.js';
import { parseFilter } from '../../../src/filter/parse.js';
import type { Cluster } from '../cluster.js';
import type { Host } from '../network.js';
import type { ClientRecord, History, Write } from '../oracle/history.js';
import { type Driver, filterOf } from './driver.js';
import type { Faults } from './faults.js';
import { LibraryDriver } from './library-driver.js';
import { ProtocolDriver } from './protocol-driver.js';
import { type Action, addressOf, KEYED_STREAM } from './schedule.js';
import { tapped } from './wire-tap.js';

/** A burst has crossed slow links after this long. */
const BURST_MS = 3000;

/** A simulated token is the JSON of what it grants. */
export async function authenticate(token: string): Promise<Grant> {
  const { confined, expires } = JSON.parse(token);
  const confinement = confined && parseFilter(filterOf(confined));
  return { expires, monitor: false, allows: () => true, confinement: () => confinement };
}

/** Carries out the clients' steps. */
export class Clients {
  readonly all = new Map<number, { host: Host; driver: Driver; record: ClientRecord; broker: number }>();

  constructor(
    private readonly cluster: Cluster,
    private readonly history: History,
    private readonly faults: Faults,
  ) {}

  apply(action: Action): void {
    const { cluster, history } = this;
    const { host, driver, record } = this.all.get(action.client) ?? {};
    if (action.do === 'connect' && !host) this.connect(action);
    else if (host === undefined) return;
    else if (action.do === 'disconnect') cluster.network.dropConnections(host);
    else if (action.do === 'setClientClock') host.wallOffset = action.skew;
    else if (action.do === 'stall') {
      host.pause(action.ms);
      record.stalls.push({ from: history.now(), to: history.now() + action.ms });
    } else host.clock.soon(() => this.perform(action, driver, record));
  }

  private connect(action: Action & { do: 'connect' }): void {
    const { cluster, history, faults } = this;
    const { client, kind, confined, tokenMs, skew = 0, elapsed = cluster.clock.now(), drift = 0 } = action;
    const broker = faults.at(addressOf(action.broker))?.number ?? faults.staying[0]?.number ?? 0;
    const host = cluster.network.host(`c${client}`);
    host.wallOffset = skew;
    host.setClock(elapsed, drift);
    const record = { name: host.name, kind, confined, visits: [], stalls: [], closedAsSlow: [] };
    // By the broker whose clock is furthest ahead, so that every broker takes it at first.
    const expiry = () => Math.max(0, ...cluster.live.map((member) => member.host.clock.wall())) + tokenMs;
    const context = {
      history,
      record,
      url: addressOf(broker),
      clock: host.clock,
      random: cluster.random,
      open: tapped(cluster.socketsOf(host), record, history, (url) => faults.at(url).life),
      token: () => JSON.stringify({ confined, expires: tokenMs && expiry() }),
    };
    const driver = kind === 'library' ? new LibraryDriver(context) : new ProtocolDriver(context);
    this.all.set(client, { host, driver, record, broker });
  }

  private perform(action: Action, driver: Driver, client: ClientRecord): void {
    const { history, cluster } = this;
    const now = history.now();
    const write = (fields: Partial<Write>): Write => {
      const times = { sentAt: now, ackedAt: Infinity, answeredAt: Infinity };
      const { publisher } = driver;
      const n = history.writes.length;
      history.writes.push({ n, publisher, client, stream: KEYED_STREAM, appends: [], ...times, ...fields });
      return history.writes[n];
    };
    if (action.do === 'publish') {
      const { stream, x, y, count = 1, padding } = action;
      const writes = Array.from({ length: count }, (_, i) =>
        write({ stream, point: { x: (x + 7 * i) % 100, y } }),
      );
      if (padding) history.upsets.push({ from: now, to: now + BURST_MS });
      driver.write(
        writes,
        writes.map(({ n, point }) => ({ n, ...point, padding: padding && '.'.repeat(padding) })),
      );
    } else if (action.do === 'put') {
      const { key, x, y, ttl } = action;
      const put = write({ key, point: { x, y }, ttlMs: ttl && ttl * 1000 });
      driver.write([put], [{ n: put.n, key, x, y }]);
    } else if (action.do === 'delete') driver.write([write({ key: action.key })], []);
    else if (action.do === 'refilter') driver.refilter(action.id, action.box);
    else if (action.do === 'track') driver.watch(action);
    else if (action.do === 'subscribe') {
      const { agoMs } = action;
      driver.watch(action, agoMs && { at: now - agoMs, wall: Math.floor(cluster.clock.wall() - agoMs) });
    } else if (action.do === 'query') {
      history.queries.push({ client, box: action.box, askedAt: now, answeredAt: Infinity });
      driver.query(history.queries.at(-1));
    }
  }
}
