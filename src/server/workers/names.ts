/** A worker is a broker whose id and URL are those of its `rangecast serve`, with its number from 1 added. */

import { SettingsError } from '../validation.js';

/** An id has 64 characters at most, and a worker's suffix takes up to three. */
const MAX_SHARED_ID_LENGTH = 61;

export interface BrokerName {
  id: string;
  url: string;
}

export function workerName({ id, url }: BrokerName, worker: number): BrokerName {
  return { id: `${id}-${worker}`, url: `${url}/workers/${worker}` };
}

/** The id that a broker shares with its fellow workers, if it is a worker. */
export function sharedIdOf({ id, url }: BrokerName): string | undefined {
  const worker = /\/workers\/(\d+)$/.exec(url)?.[1];
  return worker !== undefined && id.endsWith(`-${worker}`) ? id.slice(0, -worker.length - 1) : undefined;
}

/** Splits a request's target into the worker that it names, if any, and the rest. */
export function splitTarget(target: string): { worker?: number; rest: string } {
  const match = /^\/\/?workers\/(\d+)(?:\/|(?=\?|$))(.*)$/s.exec(target);
  return match ? { worker: Number(match[1]), rest: `/${match[2]}` } : { rest: target };
}

export function checkSharedId(id = ''): void {
  if (id.length <= MAX_SHARED_ID_LENGTH) return;
  throw new SettingsError(
    `With workers, "id" must have at most ${MAX_SHARED_ID_LENGTH} characters, since each adds its number.`,
  );
}
