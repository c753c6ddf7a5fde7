/** Runs the brokers of a manifest in `examples/deploy` as processes, with stand-ins for its network and its mounts. */

import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import { http, token } from '../server/harness.js';
import { directory, open } from '../server/workers/machine.js';
import { MAIN, NodeProcess, ROOT } from '../support/processes.js';

const NETWORK = new URL('./stand-in-network.mjs', import.meta.url).href;

export const example = (name: string) => readFileSync(join(ROOT, 'examples/deploy', name), 'utf8');
export const access = { token: await token({ publish: ['*'], subscribe: ['*'], monitor: true }) };

async function freePort() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

export class Deployment {
  /** Stands for `/`. */
  readonly root = mkdtempSync(join(directory, 'root-'));
  private readonly table: Record<string, number> = {};

  constructor(private readonly mounts: string[]) {
    this.write('/table.json', '{}');
  }

  /** The text with its paths below a mount moved under `root`. */
  rooted(text: string) {
    return this.mounts.reduce((moved, mount) => moved.replaceAll(mount, join(this.root, mount)), text);
  }

  write(path: string, text: string) {
    const file = join(this.root, path);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(`${file}.new`, this.rooted(text));
    renameSync(`${file}.new`, file);
  }

  /** Makes `address` known, and resolves once a broker with these arguments listens there. */
  async start(address: string, args: string[], variables: Record<string, string> = {}) {
    this.table[address] ??= await freePort();
    const port = this.table[address];
    this.write('/table.json', JSON.stringify(this.table));
    const env = {
      ...Object.fromEntries(Object.entries(variables).map(([name, value]) => [name, this.rooted(value)])),
      NODE_OPTIONS: `--import ${NETWORK}`,
      STAND_IN_TABLE: join(this.root, 'table.json'),
      STAND_IN_PORT: String(port),
    };
    const process = new NodeProcess([MAIN, ...args.map((arg) => this.rooted(arg))], {
      env,
      plain: true,
    });
    await process.waitFor('stdout', /\n/);
    const answers = (path: string) =>
      process.until(path, async () => (await http({ port }, path, { agent: false })).status === 200);
    return { process, port, answers };
  }
}

export type Deployed = Awaited<ReturnType<Deployment['start']>>;

/** The client is closed at once, so that it never dials the names that only brokers know. */
async function withClient({ port }: Deployed, use) {
  const client = await open(`ws://127.0.0.1:${port}`, access);
  return use(client).finally(() => client.close());
}

const vans = Array.from({ length: 30 }, (_, i) => ({ id: `van-${i}` }));

export const publishVans = (broker: Deployed) =>
  withClient(broker, (client) => client.publish('vans', vans, { key: 'id' }));

/** The brokers are one mesh, which asks for tokens and has all the vans. */
export async function expectOneMesh(brokers: Deployed[], members = brokers.length) {
  for (const broker of brokers) {
    const status = async () => (await http(broker, '/status', access)).json;
    await broker.process.until('the whole mesh', async () => (await status()).members === members);
    expect((await http(broker, '/status')).status).toBe(401);
    const { events } = await withClient(broker, (client) => client.query('vans', {}));
    expect(new Set(events)).toEqual(new Set(vans));
  }
}
