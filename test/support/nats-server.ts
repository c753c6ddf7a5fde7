import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { findProgram, installHint } from './find-program.js';

export interface NatsServerOptions {
  /** Lines for the configuration file, such as `max_payload: 4096`. */
  config?: string;
  /** True by default. */
  jetstream?: boolean;
}

export interface NatsServer {
  readonly url: string;
  readonly port: number;
  readonly pid: number | undefined;
  /** Where it takes leaf nodes, if it does. */
  readonly leafPort: number | undefined;
  /** Ends the process and keeps its store. */
  stop(signal?: NodeJS.Signals): Promise<void>;
  /** Starts it again on the same port and store, stopping it first if it runs. */
  restart(signal?: NodeJS.Signals): Promise<void>;
  /** Where JetStream keeps its data. */
  readonly store: string;
  /** Ends the process and removes its store. */
  close(): Promise<void>;
}

/** Starts a real nats-server on a free loopback port, with a temporary store. */
export async function startNatsServer(options: NatsServerOptions = {}): Promise<NatsServer> {
  const program = findProgram('nats-server');
  if (program === undefined) throw new Error(installHint('nats-server'));
  const directory = mkdtempSync(join(tmpdir(), 'rangecast-nats-'));
  const config = join(directory, 'nats.conf');
  writeFileSync(config, `${options.config ?? ''}\n`);
  const flags = ['-c', config, '-a', '127.0.0.1'];
  if (options.jetstream ?? true) flags.push('-js', '-sd', directory);

  let child: ChildProcess;
  const launch = (port: number): Promise<Ports> => {
    child = spawn(program, [...flags, '-p', String(port)], { stdio: ['ignore', 'ignore', 'pipe'] });
    return listeningPorts(child);
  };
  const stop = async (signal: NodeJS.Signals = 'SIGTERM'): Promise<void> => {
    if (child.exitCode !== null || child.signalCode !== null) return;
    child.kill(signal);
    await once(child, 'exit');
  };
  const discard = (): void => {
    process.off('exit', discard);
    child.kill('SIGKILL');
    rmSync(directory, { recursive: true, force: true });
  };
  process.on('exit', discard);

  // -1 lets the server choose the port.
  const { port, leafPort } = await launch(-1);
  return {
    url: `nats://127.0.0.1:${port}`,
    port,
    leafPort,
    get pid() {
      return child.pid;
    },
    store: join(directory, 'jetstream'),
    stop,
    async restart(signal) {
      await stop(signal);
      await launch(port);
    },
    async close() {
      await stop('SIGKILL');
      discard();
    },
  };
}

/** Starts servers that form one cluster. It resolves before they have found each other. */
export async function startNatsCluster(size: number, options: NatsServerOptions = {}): Promise<NatsServer[]> {
  // With JetStream every server must name a route, so the ports are chosen first.
  const holders = Array.from({ length: size }, () =>
    createServer((socket) => socket.destroy()).listen(0, '127.0.0.1'),
  );
  await Promise.all(holders.map((holder) => once(holder, 'listening')));
  const ports = holders.map((holder) => (holder.address() as AddressInfo).port);
  const routes = ports.map((port) => `"nats://127.0.0.1:${port}"`).join(', ');
  const servers: NatsServer[] = [];
  for (const [i, port] of ports.entries()) {
    const cluster = `cluster { name: test, listen: "127.0.0.1:${port}", routes: [${routes}] }`;
    await once(holders[i].close(), 'close');
    servers.push(
      await startNatsServer({
        ...options,
        config: `server_name: n${i}\n${cluster}\n${options.config ?? ''}`,
      }),
    );
  }
  return servers;
}

type Ports = Pick<NatsServer, 'port' | 'leafPort'>;

function listeningPorts(child: ChildProcess): Promise<Ports> {
  return new Promise((resolve, reject) => {
    let output = '';
    const read = (chunk: Buffer): void => {
      output += chunk;
      const port = /client connections on \S+:(\d+)[\s\S]*Server is ready/.exec(output)?.[1];
      if (port === undefined) return;
      child.stderr?.off('data', read).resume();
      const leafPort = /leafnode connections on \S+:(\d+)/.exec(output)?.[1];
      resolve({ port: Number(port), leafPort: leafPort === undefined ? undefined : Number(leafPort) });
    };
    child.stderr?.on('data', read);
    child.once('error', reject);
    child.once('close', () => reject(new Error(`nats-server did not start:\n${output}`)));
  });
}
