import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { TemporaryMesh } from '../../dist/load/temporary-mesh.js';
import type { BrokerStatus } from '../../src/protocol/status.js';

export interface Reading {
  /** The JavaScript heap and the buffers that it holds, in bytes. */
  held: number;
  resident: number;
  longestPauseMs: number;
  /** The most CPU time that one turn of the event loop has taken, collections included. */
  longestTurnMs: number;
  /** In both directions, on the sockets that it has opened. Over a mesh, that counts each link once. */
  dialledBytes: number;
}

/** Built brokers on default settings, in a row where each links to the next alone, or else in a zigzag. */
export function startBrokers(count: number, inRow = false): Promise<TemporaryMesh> {
  return startBrokersAt(
    Array.from({ length: count }, (_, i) => [10 * i, inRow ? 0 : 10 * (i % 2)]),
    inRow ? { shortcuts: 0 } : {},
  );
}

export function startBrokersAt(positions: readonly [number, number][], limits = {}): Promise<TemporaryMesh> {
  return TemporaryMesh.start(
    positions.map((position) => ({ position, limits })),
    probeFlags(),
  );
}

/** Node's flags for a broker that answers `probe`. Under `--cpu-prof`, it is profiled too. */
export function probeFlags(): string[] {
  const profile = process.execArgv.filter((flag) => flag.startsWith('--cpu-prof'));
  return ['--expose-gc', '--import', new URL('./probe.mjs', import.meta.url).href, ...profile];
}

export async function statusOf(url: string): Promise<BrokerStatus> {
  return (await fetch(`${url.replace(/^ws/, 'http')}/status`)).json();
}

export async function probe(
  broker: ChildProcess,
  request: 'watch' | 'watch turns' | 'read' | 'collect',
): Promise<Reading> {
  broker.send(request);
  return (await once(broker, 'message'))[0];
}
