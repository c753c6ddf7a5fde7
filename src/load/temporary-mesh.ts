import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { extname } from 'node:path';
import type { BrokerOptions } from '../server/start-broker.js';

/** It has this file's extension, whether the package runs built or from its source. */
const ENTRY = new URL(`./temporary-broker${extname(import.meta.url)}`, import.meta.url);

/** Brokers on loopback, a process each. They end with this process. */
export class TemporaryMesh {
  readonly urls: string[] = [];
  readonly processes: ChildProcess[] = [];

  /** Starts one broker for each set of options, in turn. `execArgv` holds flags for their Node. */
  static async start(brokers: readonly BrokerOptions[], execArgv?: string[]): Promise<TemporaryMesh> {
    const mesh = new TemporaryMesh();
    for (const options of brokers) {
      const settings = JSON.stringify({ ...options, port: 0, join: mesh.urls.slice(0, 1) });
      const child = fork(ENTRY, [settings], { execArgv, stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
      mesh.processes.push(child);
      const [url] = await Promise.race([once(child, 'message'), once(child, 'exit')]);
      if (typeof url !== 'string') {
        await mesh.close();
        throw new Error('a temporary broker did not start');
      }
      mesh.urls.push(url);
    }
    return mesh;
  }

  async close(): Promise<void> {
    const living = this.processes.filter((child) => child.exitCode === null && child.signalCode === null);
    await Promise.all(living.map((child) => child.kill('SIGKILL') && once(child, 'exit')));
  }
}
