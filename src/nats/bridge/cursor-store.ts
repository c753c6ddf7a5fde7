import { DiscardPolicy, type JetStreamManager, type KV, type StreamConfig } from 'nats';
import { API_ERROR, apiErrorCode, manage, unless } from '../connection/jetstream-api.js';
import type { BridgeContext } from './context.js';

const BUCKET = 'rangecast-cursors';
/** A bucket's stream. The library would ask for a duplicate window, which may be beyond the server's limit. */
const STREAM = {
  name: `KV_${BUCKET}`,
  subjects: [`$KV.${BUCKET}.>`],
  max_msgs_per_subject: 1,
  // Without it, nats-server 2.9 finds no limits for an account that has them by tier.
  num_replicas: 1,
  discard: DiscardPolicy.New,
  allow_rollup_hdrs: true,
  allow_direct: true,
  deny_delete: true,
} satisfies Partial<StreamConfig>;
/** Asked for only where a stream must have a size, since the account then has that much less for others. */
const BUCKET_BYTES = 4 * 1024 * 1024;

/** Where a term keeps its cursor in JetStream mode: one key of a bucket. All calls retry through outages. */
export class CursorStore {
  #bucket: KV | undefined;
  #saved: string | undefined;

  constructor(
    private readonly context: BridgeContext,
    private readonly key: string,
  ) {}

  async load(): Promise<string | undefined> {
    // A deleted key leaves an empty marker.
    this.#saved = (await this.#inBucket((bucket) => bucket.get(this.key)))?.string() || undefined;
    return this.#saved;
  }

  async save(cursor: string): Promise<void> {
    if (cursor === this.#saved) return;
    await this.#inBucket((bucket) => bucket.put(this.key, cursor));
    this.#saved = cursor;
  }

  #inBucket<T>(work: (bucket: KV) => Promise<T>): Promise<T> {
    const { nats } = this.context;
    return this.context.retry(`keep the cursor in the bucket ${BUCKET}`, async () => {
      const bucket = this.#bucket ?? (await this.#open());
      // After a failure the bucket may have to be created again.
      this.#bucket = undefined;
      const result = await nats.run(() => work(bucket));
      this.#bucket = bucket;
      return result;
    });
  }

  async #open(): Promise<KV> {
    const { nats } = this.context;
    await manage(nats, ensureBucket);
    // A handle that is only bound reads from the leader, and never from a replica that lags.
    return nats.run((_, { views }) => views.kv(BUCKET, { bindOnly: true }));
  }
}

async function ensureBucket(manager: JetStreamManager): Promise<void> {
  const { streams } = manager;
  if (await streams.info(STREAM.name).catch(unless(API_ERROR.noStream))) return;
  await streams
    .add(STREAM)
    .catch(async (error) => {
      if (apiErrorCode(error) !== API_ERROR.sizeRequired) throw error;
      const { limits, tiers } = await manager.getAccountInfo();
      const allowed = (tiers?.R1?.limits ?? limits).storage_max_stream_bytes;
      return streams.add({ ...STREAM, max_bytes: Math.min(BUCKET_BYTES, allowed > 0 ? allowed : Infinity) });
    })
    .catch(unless(API_ERROR.streamNameInUse));
}
