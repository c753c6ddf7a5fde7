/** The thread that holds the database. It answers calls one at a time, in order. */

import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { explainFault, FolderRefusal } from './faults.js';
import { FolderStore } from './store.js';
import type { FolderCall, FolderReply, FolderSettings } from './types.js';

const port = parentPort as MessagePort;
const settings = workerData as FolderSettings;
const store = new FolderStore(settings);

function answer({ method, args }: FolderCall): FolderReply {
  try {
    return { result: Reflect.apply(store[method as keyof FolderStore], store, args) };
  } catch (error) {
    const fault = explainFault(error, settings.folder);
    return { reason: fault.message, refused: fault instanceof FolderRefusal };
  }
}

port.on('message', (call: FolderCall) => port.postMessage(answer(call)));
