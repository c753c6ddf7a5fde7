import { createRequire } from 'node:module';
import { extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Worker } from 'node:worker_threads';
import { Deferred } from '../core/deferred.js';
import { FolderRefusal } from './faults.js';
import type { FolderStore } from './store.js';
import type { FolderCall, FolderReply, FolderSettings } from './types.js';

/** It has this file's extension, whether the package runs built or from its source. */
const ENTRY = fileURLToPath(new URL(`./thread-entry${extname(import.meta.url)}`, import.meta.url));
const MAX_WAITING_CALLS = 65_536;

/** Calls a `FolderStore` in a thread of its own, so that neither the disk nor a lock ever holds up the event loop. */
export class StoreThread {
  #worker: Worker | undefined;
  /** Oldest first, which is the order of the replies. */
  readonly #waiting: Deferred<unknown>[] = [];

  constructor(private readonly settings: FolderSettings) {}

  /** Rejects with a phrase that names the cause. A thread that has ended is started again. */
  call<Method extends keyof FolderStore>(
    method: Method,
    ...args: Parameters<FolderStore[Method]>
  ): Promise<ReturnType<FolderStore[Method]>> {
    if (this.#waiting.length >= MAX_WAITING_CALLS && method !== 'close')
      return Promise.reject(new Error('too many requests are waiting for the disk'));
    const reply = new Deferred<unknown>();
    this.#worker ??= this.#start();
    this.#worker.postMessage({ method, args } satisfies FolderCall);
    this.#waiting.push(reply);
    return reply.promise as Promise<ReturnType<FolderStore[Method]>>;
  }

  /** Earlier calls finish first. No call may follow. */
  async close(): Promise<void> {
    // What was committed is safe even if the database is not closed in order.
    if (this.#worker !== undefined) await this.call('close').catch(() => {});
    await this.#worker?.terminate();
  }

  #start(): Worker {
    const worker = startWorker(this.settings);
    let cause = 'it was stopped';
    worker.on('message', (reply: FolderReply) => {
      const caller = this.#waiting.shift();
      if ('result' in reply) caller?.resolve(reply.result);
      else caller?.reject(reply.refused ? new FolderRefusal(reply.reason) : new Error(reply.reason));
    });
    worker.on('error', (error) => {
      cause = error.message;
    });
    worker.on('exit', () => {
      this.#worker = undefined;
      // At the start, this is a platform that the database's binary does not run on.
      const error = new FolderRefusal(`the thread of its database has ended: ${cause}`);
      for (const caller of this.#waiting.splice(0)) caller.reject(error);
    });
    return worker;
  }
}

function startWorker(workerData: FolderSettings): Worker {
  // The host program's flags, such as --input-type, may not suit a thread.
  const options = { workerData, execArgv: [] };
  if (!ENTRY.endsWith('.ts')) return new Worker(ENTRY, options);
  // A thread does not inherit the loader that runs the source.
  const files = [createRequire(import.meta.url).resolve('tsx/cjs'), ENTRY];
  return new Worker(files.map((file) => `require(${JSON.stringify(file)});`).join(''), {
    ...options,
    eval: true,
  });
}
