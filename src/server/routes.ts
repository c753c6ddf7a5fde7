import type { IncomingMessage, ServerResponse } from 'node:http';
import { prometheusContentType } from 'prom-client';
import type { Broker, BrokerSurvey } from '../broker/broker.js';
import { RangecastError } from '../protocol/errors.js';
import type { BrokerStatus } from '../protocol/status.js';
import type { AccessControl } from './access-control.js';
import { ASSETS, serveAsset } from './assets.js';
import { deleteFence, FENCES_PATH, listFences, putFence } from './http-fences.js';
import { HttpPublisher } from './http-publish.js';
import { type HttpCall, HttpSessions } from './http-session.js';
import { subscribe } from './http-subscribe.js';
import { deleteValues, queryValues, VALUES_PATH } from './http-values.js';
import { reply, replyError, replyEvents, replyJson } from './reply.js';
import { targetOf } from './request.js';
import type { Settings } from './settings.js';
import { checkParameters, STREAMS_PATH } from './stream-target.js';
import type { Uploads } from './uploads.js';
import { sharedIdOf } from './workers/names.js';

/** The name of a stream follows these. */
const NAMED_PATHS = [STREAMS_PATH, VALUES_PATH, FENCES_PATH];

/** What `/readyz`, `/status` and `/metrics` tell of: one broker, or all the workers behind the port. */
export interface MonitorSource {
  ready(): boolean | Promise<boolean>;
  status(): BrokerStatus | Promise<BrokerStatus>;
  metrics(): Promise<string>;
}

type HttpAnswer = (request: IncomingMessage, response: ServerResponse) => void | Promise<void>;

interface HttpRoute {
  /** Answered whatever the page or host name, since it gives away nothing. */
  open?: boolean;
  methods: Record<string, HttpAnswer | undefined>;
}

/** Answers every HTTP request that is not an upgrade. */
export function httpHandler(
  broker: Broker,
  access: AccessControl,
  monitor: MonitorSource,
  settings: Settings,
  uploads: Uploads,
): (request: IncomingMessage, response: ServerResponse) => Promise<void> {
  const routes = createRoutes(broker, access, monitor, settings, uploads);
  return async (request, response) => {
    try {
      const { path } = targetOf(request);
      await dispatch(
        routes.get(NAMED_PATHS.find((prefix) => path.startsWith(prefix)) ?? path),
        access,
        request,
        response,
      );
    } catch (error) {
      if (request.socket.destroyed) return;
      if (error instanceof RangecastError) replyError(response, error);
      else {
        settings.log.error({ err: error }, 'an HTTP request failed');
        replyError(response, new RangecastError('internal', 'The request failed. The log has the cause.'));
      }
    } finally {
      // A sender reads the refusal only once the rest of its body has been taken.
      request.resume();
    }
  };
}

async function dispatch(
  route: HttpRoute | undefined,
  access: AccessControl,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  if (route === undefined) {
    const message =
      'No such path. There are /, /client.js, /healthz, /readyz, /status, /metrics, /survey, /forget, /streams, /streams/NAME, /values/NAME and /fences/NAME.';
    return replyJson(response, 404, { code: 'bad_message', message });
  }
  if (!route.open) {
    access.checkOrigin(request);
    if (request.headers.origin) {
      response.setHeader('access-control-allow-origin', request.headers.origin);
      response.setHeader('access-control-expose-headers', 'idempotent-replayed, retry-after');
    }
  }
  const allow = Object.keys(route.methods).join(', ');
  const answer = route.methods[request.method === 'HEAD' ? 'GET' : String(request.method)];
  if (request.method === 'OPTIONS') {
    response.writeHead(204, {
      'access-control-allow-methods': allow,
      'access-control-allow-headers': 'authorization, content-type, idempotency-key, last-event-id',
      'access-control-max-age': '600',
    });
    response.end();
  } else if (answer !== undefined) {
    await answer(request, response);
  } else {
    const message = `This path takes ${allow}.`;
    replyJson(response, 405, { code: 'bad_message', message }, { allow });
  }
}

function createRoutes(
  broker: Broker,
  access: AccessControl,
  monitor: MonitorSource,
  settings: Settings,
  uploads: Uploads,
): Map<string, HttpRoute> {
  const survey = cachedSurvey(broker, settings.timers.surveyCache);
  const sessions = new HttpSessions(broker, settings.limits.frameBytes, uploads);
  const open = (answer: (response: ServerResponse) => void | Promise<void>): HttpRoute => ({
    open: true,
    methods: { GET: (_request, response) => answer(response) },
  });
  const monitored = (answer: (response: ServerResponse) => void | Promise<void>): HttpRoute => ({
    methods: {
      async GET(request, response) {
        await access.require('monitor', request);
        await answer(response);
      },
    },
  });
  const publisher = new HttpPublisher(broker, sessions, settings.timers.idempotency);
  const asClient =
    (perform: (sessions: HttpSessions, call: HttpCall) => void | Promise<void>): HttpAnswer =>
    async (request, response) =>
      perform(sessions, { request, response, grant: await access.grant(request) });
  const forget: HttpAnswer = async (request, response) => {
    await access.require('admin', request);
    const id = targetOf(request).query.get('broker') ?? '';
    const { lost } = broker.status();
    const named = lost.filter((peer) => peer.id === id || sharedIdOf(peer) === id);
    for (const peer of named) broker.forget(peer.id);
    if (named.length === 0) {
      const ids = lost.map((peer) => peer.id).join(', ') || 'none';
      throw new RangecastError('bad_message', `"broker" must be the id of a lost broker. Those are: ${ids}.`);
    }
    replyJson(response, 200, { forgotten: id });
  };
  const readiness = open(async (to) => {
    const ready = await monitor.ready();
    replyJson(to, ready ? 200 : 503, { ready });
  });
  return new Map([
    ...[...ASSETS].map(([path, asset]): [string, HttpRoute] => [path, open((to) => serveAsset(asset, to))]),
    ['/healthz', open((to) => replyJson(to, 200, { alive: true }))],
    ['/readyz', readiness],
    ['/status', monitored(async (to) => replyJson(to, 200, await monitor.status()))],
    ['/metrics', monitored(async (to) => reply(to, 200, prometheusContentType, await monitor.metrics()))],
    ['/survey', monitored(async (to) => replyJson(to, 200, await survey()))],
    ['/forget', { methods: { POST: forget } }],
    ['/streams', { methods: { GET: asClient(getStreams) } }],
    [
      STREAMS_PATH,
      {
        methods: {
          GET: asClient((_, call) => subscribe(sessions, call, settings)),
          POST: asClient((_, call) => publisher.post(call)),
        },
      },
    ],
    [VALUES_PATH, { methods: { GET: asClient(queryValues), DELETE: asClient(deleteValues) } }],
    [
      FENCES_PATH,
      { methods: { GET: asClient(listFences), PUT: asClient(putFence), DELETE: asClient(deleteFence) } },
    ],
  ]);
}

async function getStreams(sessions: HttpSessions, call: HttpCall): Promise<void> {
  checkParameters(call.request, []);
  const { events, partial } = await sessions.read(call, { op: 'streams' });
  replyEvents(call.response, 'streams', events, { partial });
}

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
