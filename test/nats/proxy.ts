import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';

/** Stands before a local nats-server, and can hold back writes of values, as a slow network would. */
export async function startProxy(port) {
  const links = new Set();
  let holding = false;
  const server = createServer((client) => {
    const link = { client, upstream: connect(port, '127.0.0.1'), held: [] };
    links.add(link);
    for (const socket of [client, link.upstream]) socket.setNoDelay().on('error', () => {});
    link.upstream.on('data', (data) => client.write(data)).on('close', () => client.destroy());
    client.on('data', (data) => {
      const held = holding && (link.held.length > 0 || data.includes('PUB _RANGECAST.rangecast.values.'));
      if (held) link.held.push(data);
      else link.upstream.write(data);
    });
    // What is held outlives its sender.
    client.on('close', () => link.held.length > 0 || link.upstream.destroy());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const { client, upstream } of links) for (const socket of [client, upstream]) socket.destroy();
  });
  return {
    url: `nats://127.0.0.1:${server.address().port}`,
    /** How many connections clients have made, and how many they have left open. */
    dials: () => links.size,
    open: () => [...links].filter(({ client }) => !client.destroyed).length,
    held: () => [...links].map(({ held }) => Buffer.concat(held).toString('latin1')).join(''),
    /** Holds all that a client sends, from its next write of a value on. */
    hold() {
      holding = true;
    },
    /** Resolves once the server has answered a write of a value that was held. */
    async release() {
      holding = false;
      const waiting = [...links].filter(({ held }) => held.length > 0);
      await Promise.all(
        waiting.map(
          ({ upstream, held }) =>
            new Promise((resolve) => {
              upstream.on('data', (data) => /"stream": ?"rangecast-values"/.test(data) && resolve());
              upstream.on('close', resolve).write(Buffer.concat(held.splice(0)));
            }),
        ),
      );
    },
  };
}
