import type { BrokerStatus } from '../protocol/status.js';
import type { Credentials } from './credentials.js';
import { launchBroker } from './launch-broker.js';
import { type BrokerOptions, readSettings } from './settings.js';

export type { BrokerOptions, BrokerStatus, Credentials };

export interface RunningBroker {
  readonly id: string;
  /** What clients connect to and other brokers join: `advertise`, or else where it listens. */
  readonly url: string;
  /** The port that it listens on. */
  readonly port: number;
  /**
   * Resolves once the broker has joined and can keep the guarantees. Rejects if it is closed first,
   * or if a running broker has its `id`, in which case it closes itself.
   */
  ready(): Promise<void>;
  status(): BrokerStatus;
  /**
   * Replaces those of the certificates, keys and secrets that are given. Open connections and links stay.
   * @throws SettingsError, having changed nothing, if one is wrong, or would turn TLS or tokens on or off.
   */
  reload(credentials: Credentials): void;
  /** Drains: answers what it has taken, moves clients on, leaves the mesh, and frees every socket. */
  close(): Promise<void>;
}

/**
 * Starts a broker in this process, and resolves once it listens.
 * @throws SettingsError for a wrong or unsafe setting, and Error if it cannot listen or open its journal.
 */
export async function startBroker(options: BrokerOptions = {}): Promise<RunningBroker> {
  return launchBroker(readSettings(options));
}
