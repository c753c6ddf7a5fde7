/** Joins a broker to its sockets, its HTTP routes and its journal. */

import type { RequestListener } from 'node:http';
import { performance } from 'node:perf_hooks';
import type { Registry } from 'prom-client';
import { Broker } from '../broker/broker.js';
import type { MeasureLoad } from '../broker/load-monitor.js';
import { randomId, systemClock } from '../core/clock.js';
import { ignorable } from '../core/deferred.js';
import type { Journal } from '../log/journal.js';
import { MAX_FRAME_BYTES } from '../overlay/codec.js';
import { RangecastError } from '../protocol/errors.js';
import { AccessControl } from './access-control.js';
import { ClientServer } from './client-server.js';
import { renewCredentials } from './credentials.js';
import { isFolder, isMistypedUrl, mayMeanFolder } from './journal-address.js';
import { LinkServer } from './link-server.js';
import { Listener } from './listener.js';
import { createMetrics } from './metrics.js';
import { OriginPolicy } from './origin.js';
import { Refusals } from './refusals.js';
import { httpHandler, type MonitorSource } from './routes.js';
import { needsTokens, type Settings, warnOfExposure } from './settings.js';
import type { RunningBroker } from './start-broker.js';
import { TokenVerifier } from './token-verifier.js';
import { type UpgradeListener, upgradeHandler } from './upgrade.js';
import { Uploads } from './uploads.js';
import { packageVersion } from './version.js';

/** What a broker that does not listen itself needs for serving the sockets that it is passed. */
export interface BrokerParts {
  broker: Broker;
  listener: Listener;
  refusals: Refusals;
  metrics: Registry;
  onRequest: RequestListener;
  onUpgrade: UpgradeListener;
}

/** Takes the place of listening, for a broker that is one of several workers behind a port. */
export interface SharedPort {
  id: string;
  url: string;
  port: number;
  monitor: MonitorSource;
  /** What to dial for the broker with this URL. */
  route(url: string): string;
  /** Called before the broker starts. */
  attach(parts: BrokerParts): void;
  /** Called once the broker has left the mesh. Its listener stays open until this resolves. */
  drained(): Promise<void>;
}

export async function launchBroker(settings: Settings, shared?: SharedPort): Promise<RunningBroker> {
  const { limits, timers, log } = settings;
  const verifier = needsTokens(settings) ? new TokenVerifier(settings) : undefined;
  const authenticate = verifier?.authenticate;
  const refusals = new Refusals(log);
  const listener = new Listener(settings, refusals);
  const journal = await openJournalOf(settings);
  const address =
    shared ??
    (await listener.listen().catch(async (error) => {
      await journal?.close();
      throw error;
    }));

  // Nothing waits from here on, so no request arrives before its handler.
  const id = shared?.id ?? settings.id ?? randomId(Math.random);
  const url = shared?.url ?? settings.advertise ?? address.url;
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
    dial: (to, handler) => links.dial(shared?.route(to) ?? to, handler),
    log,
    limits,
    timers,
    overlayTimers: timers,
    journal,
    authenticate,
    measureLoad: eventLoopLoad(),
    sharedAddress: shared !== undefined,
  });
  const uploads = new Uploads(limits.uploadBytes, broker.context);
  const clients = new ClientServer(broker, {
    ...sockets,
    uploads,
    frameBytes: limits.frameBytes,
    compress: settings.compress,
    pingMs: timers.ping,
  });
  const access = new AccessControl(
    new OriginPolicy({ ...settings, open: !authenticate }),
    authenticate,
    refusals,
  );
  const metrics = createMetrics(() => broker.status(), refusals);
  const monitor = shared?.monitor ?? {
    ready: () => broker.ready,
    status: () => broker.status(),
    metrics: () => metrics.metrics(),
  };
  const onRequest = httpHandler(broker, access, monitor, settings, uploads);
  const onUpgrade = upgradeHandler(broker, access, clients, links, log);
  if (shared) shared.attach({ broker, listener, refusals, metrics, onRequest, onUpgrade });
  else listener.server.on('request', onRequest).on('upgrade', onUpgrade);
  broker.start();
  verifier?.provider?.refresh();
  if (shared) log.info({ id, url }, 'a worker has started');
  else {
    log.info({ id, url, listening: address.url, join: settings.join }, 'listening');
    warnOfExposure(settings);
  }

  const shutDown = async (): Promise<void> => {
    // Whoever waits in `ready` must hear of it while the broker's clock still runs.
    broker.context.stateChanged.notify();
    await new Promise<void>((resolve) => broker.drain(resolve));
    broker.stop();
    verifier?.provider?.close();
    if (shared) await shared.drained();
    await Promise.all([listener.close(), clients.close(), links.close(), journal?.close()]);
    log.info({ id }, 'stopped');
  };
  let closing: Promise<void> | undefined;
  let current = settings;
  return {
    id,
    url,
    port: address.port,
    status: () => broker.status(),
    reload(credentials) {
      current = renewCredentials(current, credentials);
      listener.useCertificate(current.tls);
      links.useCredentials({ secret: current.meshSecret ?? '', ca: current.tls?.ca });
      verifier?.useKeys(current);
      verifier?.provider?.refresh();
    },
    async ready() {
      await broker.context.stateChanged.until(() => closing !== undefined || broker.ready);
      if (closing) throw failure ?? new RangecastError('closed', 'The broker has been closed.');
    },
    close: () => (closing ??= shutDown()),
  };
}

function eventLoopLoad(): MeasureLoad {
  let last = performance.eventLoopUtilization();
  return () => {
    const earlier = last;
    last = performance.eventLoopUtilization();
    // Before the loop has started, or if no time has passed, the quotient is not a number.
    return Math.min(1, Math.max(0, performance.eventLoopUtilization(last, earlier).utilization || 0));
  };
}

/** Loaded on demand, so that a broker loads the NATS client or the database only if its journal needs it. */
async function openJournalOf({
  journal,
  meshName,
  log,
}: Settings): Promise<(Journal & { close(): Promise<void> }) | undefined> {
  if (journal === undefined) return undefined;
  if (isFolder(journal.url)) {
    const { openFolderJournal } = await import('../folder/journal.js');
    return openFolderJournal({ ...journal, folder: journal.url, mesh: meshName, log });
  }
  if (isMistypedUrl(journal.url))
    log.warn(
      {},
      'the address of the journal should look like nats://HOST:PORT or tls://HOST:PORT, or be a folder such as ./data',
    );
  else if (mayMeanFolder(journal.url))
    log.warn(
      {},
      'the journal is taken for the name of a NATS host; the path of a folder starts with ./ or /',
    );
  const { openJournal } = await import('../nats/journal/journal.js');
  return openJournal({ ...journal, mesh: meshName, log });
}
