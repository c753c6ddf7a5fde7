// Preloaded into a broker, in place of a container's network. Whatever it listens on becomes a port of loopback, and it
// dials by a table of `HOST:PORT` that may grow. Any other name is unknown, and no resolver is asked.

import { readFileSync } from 'node:fs';
import net from 'node:net';

const { STAND_IN_TABLE, STAND_IN_PORT } = process.env;
const { connect } = net;
const { listen } = net.Server.prototype;

net.Server.prototype.listen = function (options, ...rest) {
  const port = options.port === 0 ? 0 : Number(STAND_IN_PORT);
  return listen.call(this, { ...options, host: '127.0.0.1', port }, ...rest);
};

net.connect = (options) => {
  const port = JSON.parse(readFileSync(STAND_IN_TABLE, 'utf8'))[`${options.host}:${options.port}`];
  if (port !== undefined) return connect({ ...options, host: '127.0.0.1', port });
  // The link ports of workers, which the system has chosen.
  if (options.host === '127.0.0.1' && !/^740\d$/.test(options.port)) return connect(options);
  const unknown = Object.assign(new Error(`getaddrinfo ENOTFOUND ${options.host}`), { code: 'ENOTFOUND' });
  return connect({
    ...options,
    host: 'unknown',
    lookup: (_host, _options, done) => setImmediate(done, unknown),
  });
};
