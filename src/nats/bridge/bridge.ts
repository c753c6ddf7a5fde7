/** Starts and closes a bridge, which is a set of routes over one shared context. */

import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Client } from '../../client/node.js';
import { toError } from '../../client/reporter.js';
import { Deferred, ignorable } from '../../core/deferred.js';
import { requireJetStream } from '../connection/jetstream-api.js';
import type { BridgeCounters } from '../types.js';
import { BridgeContext, type BridgeRoute } from './context.js';
import { CoreIn } from './core-in.js';
import { JetStreamIn } from './jetstream-in.js';
import { type BridgeOptions, checkBridgeOptions } from './options.js';
import { SharedOutRoute } from './out-route.js';

export type { BridgeCounters, NatsAccess } from '../types.js';
export type { BridgeOptions, InRoute, OutRoute } from './options.js';

/** The longest that `close` waits for a side that is down. */
const DRAIN_MS = 5000;

export interface Bridge {
  readonly counters: Readonly<BridgeCounters>;
  /** Resolves after `close`. Rejects if the bridge had to stop, as when the mesh withdraws its access. */
  readonly closed: Promise<void>;
  /** Takes no more, passes on what it holds, hands its out-routes to other bridges, and disconnects. */
  close(): Promise<void>;
}

/**
 * Joins NATS subjects and the streams of a mesh. It waits for a side that is down, and resolves once every
 * route is active. It rejects on wrong options, refused credentials, or a missing JetStream stream.
 */
export async function startBridge(options: BridgeOptions): Promise<Bridge> {
  checkBridgeOptions(options);
  options.signal?.throwIfAborted();
  const closed = new Deferred();
  ignorable(closed.promise);
  const context: BridgeContext = new BridgeContext(options, (error) => {
    // Closing fails whatever is still under way.
    if (context.nats.closed) return;
    context.log.error({ reason: String(error) }, 'the bridge has to stop');
    void context.close().then(() => closed.reject(toError(error)));
  });
  const routes = createRoutes(context);

  const abort = (): void => void context.close().then(() => closed.reject(options.signal?.reason));
  options.signal?.addEventListener('abort', abort);
  try {
    await Promise.race([closed.promise, startRoutes(context, routes)]);
    if (context.nats.closed) await closed.promise;
  } catch (error) {
    if (context.nats.closed) await closed.promise;
    await context.close();
    throw error;
  } finally {
    options.signal?.removeEventListener('abort', abort);
  }

  let closing: Promise<void> | undefined;
  const close = async (): Promise<void> => {
    if (context.nats.closed) return;
    await drain(context, routes);
    await context.close();
    closed.resolve();
  };
  return { counters: context.counters, closed: closed.promise, close: () => (closing ??= close()) };
}

function createRoutes(context: BridgeContext): BridgeRoute[] {
  const { in: inRoutes = [], out: outRoutes = [] } = context.options;
  let mesh: Promise<Client> | undefined;
  const sharedMesh = (): Promise<Client> => (mesh ??= context.connectMesh());
  return [
    ...outRoutes.map((route) => new SharedOutRoute(context, route, sharedMesh)),
    ...inRoutes.map((route) =>
      route.jetstream ? new JetStreamIn(context, route) : new CoreIn(context, route),
    ),
  ];
}

async function startRoutes(context: BridgeContext, routes: BridgeRoute[]): Promise<void> {
  const { nats, options } = context;
  await nats.open();
  const durable = [...(options.in ?? []), ...(options.out ?? [])].some((route) => route.jetstream);
  if (durable && nats.up) await requireJetStream(nats);
  // Out-routes first, or they would miss what an in-route brings in meanwhile.
  const outward = routes.filter((route) => route instanceof SharedOutRoute);
  await Promise.all(outward.map((route) => route.start()));
  await Promise.all(routes.slice(outward.length).map((route) => route.start()));
  // Each JetStream in-route subscribes for its first pull in this turn, which the server may refuse for a limit.
  await nextTurn();
  await context.retry('subscribe on NATS', () => nats.run((connection) => connection.flush()));
  context.ready = true;
}

async function drain({ nats, log }: BridgeContext, routes: BridgeRoute[]): Promise<void> {
  const timeout = new AbortController();
  const drained = Promise.all(routes.map((route) => route.drain()))
    // The last acknowledgements and dead letters must reach the server.
    .then(() => !nats.up || nats.flush())
    .catch(() => false);
  const finished = await Promise.race([drained, sleep(DRAIN_MS, false, { signal: timeout.signal })]);
  timeout.abort();
  if (!finished) log.warn({}, 'closing before everything was passed on');
}
