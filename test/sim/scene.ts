import { afterEach, expect } from 'vitest';
import type { ClientOptions, SubscribeOptions } from '../../src/client/types.js';
import type { FilterInput } from '../../src/filter/parse.js';
import type { Point } from '../../src/overlay/peer.js';
import { Cluster, type Member, type Settings } from './cluster.js';
import type { NetworkOptions } from './network.js';

const clusters: Cluster[] = [];
afterEach(() => expect(clusters.splice(0).flatMap(({ faults }) => faults)).toEqual([]));

export const chain = (length: number) => Array.from({ length }, (_, i): Point => [i * 10, 0]);
export const upTo = (count: number, first = 0) => Array.from({ length: count }, (_, i) => first + i);

/**
 * A settled simulated mesh. No broker in it may log an error. Brokers at given positions keep no shortcuts
 * unless the settings say so, since their layout is to decide which of them relay.
 */
export async function scene(brokers: number | Point[], settings?: Settings, network?: NetworkOptions) {
  const cluster = new Cluster(
    1,
    typeof brokers === 'number' ? settings : { ...settings, limits: { shortcuts: 0, ...settings?.limits } },
    network,
  );
  clusters.push(cluster);
  const members = await cluster.grow(brokers);
  const connect = (member: Member, options?: ClientOptions) => cluster.client(member, options);
  /** Subscribes, and collects the `n` of each event and the reason of each gap. */
  const listen = async (
    member: Member,
    filter?: FilterInput,
    options: SubscribeOptions & Pick<ClientOptions, 'discover'> = {},
  ) => {
    const { discover, ...rest } = options;
    const { client, host } = connect(member, { discover });
    const got: number[] = [];
    const gaps: string[] = [];
    const onGap = ({ reason }: { reason: string }) => gaps.push(reason);
    const subscription = await cluster.outcome(
      client.subscribe<{ n: number }>('s', filter, ({ n }) => got.push(n), { ...rest, onGap }),
    );
    return { client, host, subscription, got, gaps };
  };
  /** A publisher whose calls wait for the acknowledgement. */
  const speak = (member: Member, options?: ClientOptions) => {
    const { client, host } = connect(member, options);
    const say = (numbers: number[], extra = {}, how = {}) =>
      cluster.outcome(
        client.publish(
          's',
          numbers.map((n) => ({ n, ...extra })),
          how,
        ),
      );
    return { client, host, say };
  };
  return { cluster, members, connect, listen, speak };
}
