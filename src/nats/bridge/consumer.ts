/** Finds or creates the durable consumer of a JetStream in-route, within the server's limits. */

import {
  AckPolicy,
  type ConsumerConfig,
  type ConsumerInfo,
  DeliverPolicy,
  type JetStreamManager,
  nanos,
  RetentionPolicy,
} from 'nats';
import { API_ERROR, apiErrorCode, manage, tokenFor, unless } from '../connection/jetstream-api.js';
import type { NatsClient } from '../connection/nats-client.js';
import { type BridgeContext, SetupError } from './context.js';
import type { InRoute } from './options.js';
import { describeStream, type FoundStream, findStreams } from './stream-lookup.js';
import { overlap } from './subjects.js';

export const MAX_UNACKNOWLEDGED = 65_536;
/** A message goes to another reader once its bridge has been silent about it for this long. */
const ACK_WAIT_MS = 5000;

export interface RouteConsumer {
  readonly info: ConsumerInfo;
  /** An acknowledgement may delete the message, as in a work queue. */
  readonly ackDeletes: boolean;
}

/** `subject` is the route's, as NATS spells it. A consumer that exists keeps its settings. */
export async function openConsumer(
  context: BridgeContext,
  route: InRoute,
  subject: string,
): Promise<RouteConsumer> {
  const { nats, name } = context;
  const stream = await (route.natsStream === undefined
    ? onlyStream(nats, subject)
    : namedStream(nats, route.natsStream, subject));
  const durable = `${route.queue ?? name}-${tokenFor(subject, route.stream)}`;
  const info = await manage(
    nats,
    async (manager) =>
      (await manager.consumers.info(stream.name, durable).catch(unless(API_ERROR.noConsumer))) ??
      addConsumer(manager, stream.name, MAX_UNACKNOWLEDGED, {
        durable_name: durable,
        description: `rangecast bridge from ${subject}`,
        filter_subject: subject,
        deliver_policy: DeliverPolicy.All,
        ack_policy: AckPolicy.Explicit,
        ack_wait: nanos(ACK_WAIT_MS),
      }),
  );
  await requirePullPermission(context, `${stream.name}.${durable}`);
  return { info, ackDeletes: stream.config?.retention !== RetentionPolicy.Limits };
}

/** A pull that is denied only times out. This one has no reply subject, so the server delivers nothing for it. */
async function requirePullPermission({ nats, denials }: BridgeContext, consumer: string): Promise<void> {
  const subject = await nats.run(async (_, { apiPrefix }) => `${apiPrefix}.CONSUMER.MSG.NEXT.${consumer}`);
  const denial = await denials.during((connection) => connection.publish(subject));
  if (denial(subject)) throw new SetupError(`The NATS user needs permission to publish on ${subject}`);
}

async function onlyStream(nats: NatsClient, subject: string): Promise<FoundStream> {
  const streams = await findStreams(nats, subject);
  if (streams.length === 1) return streams[0];
  const names = streams.map(({ name }) => name).join(', ');
  const found = streams.length === 0 ? 'none does' : `these do: ${names}. Name one with --nats-stream`;
  throw new SetupError(`Exactly one JetStream stream must hold ${subject}, and ${found}`);
}

async function namedStream(nats: NatsClient, name: string, subject: string): Promise<FoundStream> {
  const stream = await describeStream(nats, name).catch(unless(API_ERROR.noStream));
  if (stream === undefined) throw new SetupError(`There is no JetStream stream named ${name}`);
  const { subjects, sources } = stream.config ?? {};
  // A stream that copies others holds subjects that it does not list.
  if (!sources?.length && subjects?.every((each) => !overlap(each, subject))) {
    throw new SetupError(`The JetStream stream ${name} holds ${subjects.join(', ')}, and not ${subject}`);
  }
  return stream;
}

/** Server, account and stream may each limit `max_ack_pending`, and only a refusal tells the server's. */
async function addConsumer(
  manager: JetStreamManager,
  stream: string,
  maxAckPending: number,
  config: Partial<ConsumerConfig>,
): Promise<ConsumerInfo> {
  try {
    return await manager.consumers.add(stream, { ...config, max_ack_pending: maxAckPending });
  } catch (error) {
    if (apiErrorCode(error) !== API_ERROR.maxAckPendingExceeded) throw error;
    const limit = Number(/\d+$/.exec((error as Error).message)?.[0]);
    if (!(limit > 0 && limit < maxAckPending)) throw error;
    return addConsumer(manager, stream, limit, config);
  }
}
