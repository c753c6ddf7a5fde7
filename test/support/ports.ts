import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';

/** Ports for use much later. They lie below those that the system hands out, so no other socket gets one meanwhile. */
export async function freePorts(count: number): Promise<number[]> {
  const ports = new Set<number>();
  while (ports.size < count) {
    const port = randomInt(20_000, 32_000);
    const server = createServer().listen(port, '127.0.0.1');
    const free = await once(server, 'listening').catch((error) => {
      if (error.code !== 'EADDRINUSE') throw error;
    });
    if (!free) continue;
    await once(server.close(), 'close');
    ports.add(port);
  }
  return [...ports];
}
