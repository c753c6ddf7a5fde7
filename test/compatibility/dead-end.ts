import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';

/** A loopback port that drops every connection. It stands for a broker or a nats-server that is down. */
export async function openDeadEnd() {
  const server = createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return { address: `127.0.0.1:${(server.address() as AddressInfo).port}`, close: () => server.close() };
}
