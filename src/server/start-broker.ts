import { Broker } from '../broker/broker.js';
import { randomId, systemClock } from '../core/clock.js';
import { ignorable } from '../core/deferred.js';
import type { Journal } from '../log/journal.js';
import { MAX_FRAME_BYTES } from '../overlay/codec.js';
import { RangecastError } from '../protocol/errors.js';
import type { BrokerStatus } from '../protocol/status.js';
import { AccessControl } from './access-control.js';
import { isLoopback } from './address.js';
import { ClientServer } from './client-server.js';
import { LinkServer } from './link-server.js';
import { Listener } from './listener.js';
import { OriginPolicy } from './origin.js';
import { Refusals } from './refusals.js';
import { httpHandler } from './routes.js';
import { type BrokerOptions, needsTokens, readSettings, type Settings } from './settings.js';
import { authenticator } from './token.js';
import { upgradeHandler } from './upgrade.js';
import { packageVersion } from './version.js';

export type { BrokerOptions, BrokerStatus };

export interface RunningBroker {
  readonly id: string;
  /** What clients connect to and other brokers join: `advertise`, or else where it listens. */
  readonly url: string;
  /** The port that it listens on. */
  readonly port: number;
  /**
   * Resolves once the broker has joined and can keep the guarantees. Rejects if it is closed first,
   * or if a running broker has its `id`, in which case it closes itself.
   */
  ready(): Promise<void>;
  status(): BrokerStatus;
  /** Drains: answers what it has taken, moves clients on, leaves the mesh, and frees every socket. */
  close(): Promise<void>;
}

/**
 * Starts a broker in this process, and resolves once it listens.
 * @throws SettingsError for a wrong or unsafe setting, and Error if it cannot listen or open its journal.
 */
export async function startBroker(options: BrokerOptions = {}): Promise<RunningBroker> {
  const settings = readSettings(options);
  const { limits, timers, log } = settings;
  const authenticate = needsTokens(settings)
    ? authenticator(settings.jwtSecret, settings.jwtPublicKey)
    : undefined;
  const refusals = new Refusals(log);
  const listener = new Listener(settings, refusals);
  const journal = await openJournalOf(settings);
  const address = await listener.listen().catch(async (error) => {
    await journal?.close();
    throw error;
  });

  // Nothing waits from here on, so no request arrives before its handler.
  const id = settings.id ?? randomId(Math.random);
  const url = settings.advertise ?? address.url;
  const sockets = { lingerMs: timers.linger, refusals, log };
  const links = new LinkServer({
    ...sockets,
    frameBytes: MAX_FRAME_BYTES,
    secret: settings.meshSecret ?? '',
    handshakeMs: timers.handshake,
    ca: settings.tls?.ca,
  });
  let failure: Error | undefined;
  const refuseToStart = (holder: string): void => {
    failure = new Error(
      `The id ${id} is in use by the broker at ${holder}. Stop that one, or choose another id.`,
    );
    log.error({ id, holder }, 'another broker has this id');
    closing ??= ignorable(shutDown());
  };
  const broker = new Broker({
    id,
    url,
    position: settings.position,
    join: settings.join,
    version: packageVersion(),
    meshName: settings.meshName,
    zone: settings.zone,
    knownAddress: settings.port !== 0,
    // A random id needs no check.
    onIdInUse: settings.id === undefined ? undefined : refuseToStart,
    clock: systemClock,
    random: Math.random,
    dial: (to, handler) => links.dial(to, handler),
    log,
    limits,
    timers,
    overlayTimers: timers,
    journal,
    authenticate,
  });
  const clients = new ClientServer(broker, {
    ...sockets,
    frameBytes: limits.frameBytes,
    pingMs: timers.ping,
  });
  const gate = new AccessControl(
    new OriginPolicy({ ...settings, open: !authenticate }),
    authenticate,
    refusals,
  );
  listener.server.on('request', httpHandler(broker, gate, refusals, settings));
  listener.server.on('upgrade', upgradeHandler(broker, gate, clients, links, log));
  broker.start();
  log.info({ id, url, listening: address.url, join: settings.join }, 'listening');
  warnOfExposure(settings);

  const shutDown = async (): Promise<void> => {
    // Whoever waits in `ready` must hear of it while the broker's clock still runs.
    broker.context.stateChanged.notify();
    await new Promise<void>((resolve) => broker.drain(resolve));
    broker.stop();
    await Promise.all([listener.close(), clients.close(), links.close(), journal?.close()]);
    log.info({ id }, 'stopped');
  };
  let closing: Promise<void> | undefined;
  return {
    id,
    url,
    port: address.port,
    status: () => broker.status(),
    async ready() {
      await broker.context.stateChanged.until(() => closing !== undefined || broker.ready);
      if (closing) throw failure ?? new RangecastError('closed', 'The broker has been closed.');
    },
    close: () => (closing ??= shutDown()),
  };
}

/** Loaded on demand, so that a broker without a journal never loads the NATS client. */
async function openJournalOf({
  journal,
  meshName,
  log,
}: Settings): Promise<(Journal & { close(): Promise<void> }) | undefined> {
  if (journal === undefined) return undefined;
  const { openJournal } = await import('../nats/journal/journal.js');
  return openJournal({ ...journal, mesh: meshName, log });
}

function warnOfExposure(settings: Settings): void {
  const { host, meshSecret, tls, log } = settings;
  const exposed = !isLoopback(host);
  if (exposed && !needsTokens(settings))
    log.warn({ host }, 'anyone who can reach the port may publish and subscribe');
  if (meshSecret === undefined && (exposed || needsTokens(settings))) {
    log.warn(
      { host },
      'there is no mesh secret: anyone who can reach the port may join the mesh and read everything',
    );
  }
  if (exposed && tls?.cert === undefined)
    log.warn({ host }, 'there is no TLS: tokens and events travel in the clear');
}
