/** What the primary, which is the process that holds the port, and its workers ask of each other. */

import type { Socket } from 'node:net';
import type { BrokerStatus } from '../../protocol/status.js';
import type { Credentials } from '../credentials.js';
import type { BrokerOptions } from '../settings.js';
import type { BrokerName } from './names.js';

/** It travels over the IPC channel, so that no secret shows in a list of processes. */
export interface WorkerAssignment {
  /** From 1. */
  worker: number;
  /** The id and URL that the workers share. */
  shared: BrokerName;
  port: number;
  /** For each worker in turn, the loopback port that leads to it alone. */
  linkPorts: number[];
  options: Omit<BrokerOptions, 'log'>;
  logLevel: string;
}

export interface WorkerState {
  ready: boolean;
  /** Open ones that came through the shared port. */
  sockets: number;
}

export interface WorkerCalls {
  /** Resolves once the broker takes sockets. */
  start(assignment: WorkerAssignment): Promise<void>;
  /** Takes a socket that was accepted on the shared port, or on a link port. */
  take(port: 'shared' | 'link', socket?: Socket): WorkerState;
  status(): BrokerStatus;
  /** In the JSON form of `prom-client`. */
  metrics(): Promise<object[]>;
  /** Takes all the credentials, so one that is absent is removed: JSON cannot carry `undefined`. */
  reload(credentials: Credentials): Promise<void>;
  drain(): void;
}

export interface PrimaryCalls {
  /** The worker now listens for calls. */
  loaded(): void;
  /** Sent at each change, and as a heartbeat. */
  update(state: WorkerState): void;
  /** The broker has refused to join, for this reason. */
  failed(reason: string): void;
  /** The broker has left the mesh. Resolves once no other worker needs the links that this one relays. */
  drained(): Promise<void>;
  /** These three answer for all workers together. */
  ready(): boolean;
  status(): Promise<BrokerStatus>;
  metrics(): Promise<string>;
}
