import { systemClock } from '../core/clock.js';
import { Client } from './client.js';
import { parseUrls } from './connection/addresses.js';
import type { OpenSocket } from './connection/socket.js';
import type { ClientOptions } from './types.js';

/** A publisher's id must not repeat even where `Math.random` has been seeded, as in snapshots and tests. */
function random(): number {
  return crypto.getRandomValues(new Uint32Array(1))[0] / 2 ** 32;
}

/** `connect`, in real time, over a platform's sockets. */
export async function dial(
  url: string | readonly string[],
  options: ClientOptions,
  open: OpenSocket,
): Promise<Client> {
  return new Client(parseUrls(url), options, { clock: systemClock, random, open }).connected;
}
