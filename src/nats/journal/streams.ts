/** Creates the journal's two streams within the account's limits, and applies the settings to those that exist. */

import {
  DiscardPolicy,
  type JetStreamManager,
  nanos,
  RetentionPolicy,
  StorageType,
  type StreamConfig,
} from 'nats';
import { DEFAULT_RETENTION_MS } from '../../log/journal-limits.js';
import { API_ERROR, apiErrorCode, manage, unless } from '../connection/jetstream-api.js';
import type { NatsClient } from '../connection/nats-client.js';
import type { JournalSettings } from '../types.js';
import type { JournalNames } from './identity.js';

/** Where every stream must have a size, each of ours asks for this share of the account's storage. */
const STORAGE_SHARE = 1 / 4;
/** The size that each asks for instead, if the account's storage has no limit. */
const DEFAULT_STREAM_BYTES = 1024 ** 3;
const MIN_STREAM_BYTES = 1024 ** 2;

/** A stream of the journal has a setting with which it would lose data. */
export class UnfitStreamError extends Error {}

/** Resolves with the size of the largest message that both streams take. */
export async function ensureStreams(
  nats: NatsClient,
  { eventStream, valueStream, prefix }: JournalNames,
  { retentionMs, maxBytes, replicas }: JournalSettings,
): Promise<number> {
  const copies = replicas === undefined ? {} : { num_replicas: replicas };
  const events = await ensure(
    nats,
    {
      name: eventStream,
      subjects: [`${prefix}.events.>`],
      discard: DiscardPolicy.Old,
      max_age: nanos(DEFAULT_RETENTION_MS),
    },
    {
      ...copies,
      ...(retentionMs === undefined ? {} : { max_age: nanos(Math.round(retentionMs)) }),
      ...(maxBytes === undefined ? {} : { max_bytes: maxBytes }),
    },
  );
  const values = await ensure(
    nats,
    { name: valueStream, subjects: [`${prefix}.values.>`], max_msgs_per_subject: 1 },
    // At a limit, the default policy would drop values that are still current.
    { ...copies, discard: DiscardPolicy.New },
  );
  if (values.max_age > 0) {
    throw new UnfitStreamError(
      `the JetStream stream ${valueStream} has a max_age, which would drop current values; remove it`,
    );
  }
  const sizes = [events.max_msg_size, values.max_msg_size, Math.floor(events.max_bytes / 2)];
  return Math.min(...sizes.filter((size) => size > 0));
}

/** `defaults` hold for a new stream, and `chosen` also for one that exists. */
function ensure(
  nats: NatsClient,
  defaults: Partial<StreamConfig> & Pick<StreamConfig, 'name' | 'subjects'>,
  chosen: Partial<StreamConfig>,
): Promise<StreamConfig> {
  const { name, subjects } = defaults;
  return manage(nats, async (manager) => {
    const found = (await manager.streams.info(name).catch(unless(API_ERROR.noStream)))?.config;
    // Without a number of replicas, nats-server 2.9 finds no limits for an account that has them by tier.
    if (found === undefined)
      return create(manager, { storage: StorageType.File, num_replicas: 1, ...defaults, ...chosen });
    if (found.subjects?.[0] !== subjects[0])
      throw new Error(
        `the JetStream stream ${name} belongs to something else; give the journal another name`,
      );
    if (found.retention !== RetentionPolicy.Limits) {
      throw new UnfitStreamError(
        `the JetStream stream ${name} has the retention "${found.retention}", and only "limits" keeps what has been read`,
      );
    }
    if (Object.entries(chosen).every(([key, value]) => found[key as keyof StreamConfig] === value))
      return found;
    // With 0, the server chooses a duplicate window that fits both `max_age` and its own limit.
    return (await manager.streams.update(name, { ...chosen, duplicate_window: 0 })).config;
  });
}

async function create(manager: JetStreamManager, config: Partial<StreamConfig>): Promise<StreamConfig> {
  const created = await manager.streams.add(config).catch(unless(API_ERROR.sizeRequired));
  if (created !== undefined) return created.config;
  const account = await manager.getAccountInfo();
  const tiers: Record<string, Pick<typeof account, 'limits'> | undefined> = { ...account.tiers };
  const { limits } = tiers[`R${config.num_replicas}`] ?? account;
  const share = limits.max_storage > 0 ? limits.max_storage * STORAGE_SHARE : DEFAULT_STREAM_BYTES;
  const most = limits.storage_max_stream_bytes > 0 ? limits.storage_max_stream_bytes : Infinity;
  // The server does not say how much other streams have reserved.
  for (let bytes = Math.min(share, most); ; bytes /= 2) {
    try {
      return (await manager.streams.add({ ...config, max_bytes: Math.floor(bytes) })).config;
    } catch (error) {
      if (apiErrorCode(error) !== API_ERROR.noStorage || bytes / 2 < MIN_STREAM_BYTES) throw error;
    }
  }
}
