/** What the option `signal` does. */

import { Deferred, ignorable } from '../core/deferred.js';
import { RangecastError } from '../protocol/errors.js';
import type { AbortSource } from './types.js';

/** One listener serves them all, since Node warns of a signal that has more than ten. */
const tasksBySignal = new WeakMap<AbortSource, Set<() => void>>();

/** Runs a task when the signal aborts, unless the returned function has been called. It must not have aborted yet. */
export function onAbort(signal: AbortSource | undefined, task: () => void): () => void {
  if (!signal) return () => {};
  const tasks = tasksBySignal.get(signal) ?? listen(signal);
  tasks.add(task);
  return () => void tasks.delete(task);
}

function listen(signal: AbortSource): Set<() => void> {
  const tasks = new Set<() => void>();
  tasksBySignal.set(signal, tasks);
  signal.addEventListener('abort', () => {
    for (const task of tasks) task();
  });
  return tasks;
}

/**
 * The outcome of `start`, which is not called if the signal has aborted. An abort until then rejects with its reason.
 * The application has asked for that, so it is never an unhandled rejection.
 */
export function abortable<T>(signal: AbortSource | undefined, start: () => Promise<T>): Promise<T> {
  if (!signal) return start();
  if (typeof signal.addEventListener !== 'function')
    return Promise.reject(new RangecastError('bad_message', 'The option "signal" must be an AbortSignal.'));
  if (signal.aborted) return ignorable(Promise.reject(signal.reason));
  const outcome = new Deferred<T>();
  const abort = (): void => {
    ignorable(outcome.promise);
    outcome.reject(signal.reason as Error);
  };
  const started = start();
  const release = onAbort(signal, abort);
  started.then(outcome.resolve, outcome.reject).then(release);
  return outcome.promise;
}
