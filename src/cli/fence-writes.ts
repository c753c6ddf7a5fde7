import { CLIENT_LIMITS } from '../client/limits.js';
import type { Client } from '../client/node.js';
import { type ConnectionFlags, withClient } from './connection.js';
import { plural, withProgress } from './output.js';

/** Stores or removes fences, many at a time. After a refusal it starts no more, and its error says how far it got. */
export async function writeFences<F extends { name: string }>(
  flags: ConnectionFlags,
  verb: 'stored' | 'removed',
  fences: readonly F[],
  write: (client: Client, fence: F) => Promise<void>,
): Promise<void> {
  let started = 0;
  let done = 0;
  let refusal: Error | undefined;
  const work = async (client: Client): Promise<void> => {
    while (refusal === undefined && started < fences.length) {
      const fence = fences[started++];
      try {
        await write(client, fence);
        done++;
      } catch (error) {
        refusal ??= new Error(`the fence ${JSON.stringify(fence.name)}: ${(error as Error).message}`);
      }
    }
  };
  const writeAll = async (client: Client): Promise<void> => {
    await Promise.all(Array.from({ length: CLIENT_LIMITS.openFences }, () => work(client)));
    if (refusal !== undefined) throw refusal;
  };
  const tally = (): string => `${verb}: ${done.toLocaleString('en-US')} of ${plural(fences.length, 'fence')}`;
  try {
    await withProgress(tally, withClient(flags, writeAll));
  } catch (error) {
    if (started === 0) throw error;
    throw new Error(`${(error as Error).message} (${tally()})`, { cause: error });
  }
}
