/** What CBOR clients cost a broker, beside JSON clients. CPU time is all that counts, so a busy machine will do. */

import { printTable } from '../figures.js';
import type { Panel } from '../plot.js';
import { compete } from './contender.js';
import { serverCpu } from './peers.js';

const ROUNDS = 5;
const WARM_UP_SECONDS = 2;

export async function cbor(): Promise<Panel[]> {
  const results = await compete(
    (['json', 'cbor'] as const).map((format) => ({
      name: format,
      format,
      system: 'rangecast',
      workload: 'fleet',
    })),
    ROUNDS,
    WARM_UP_SECONDS,
  );
  printTable(
    'Fleet, with all clients in one encoding',
    results.map((result) => ({
      Encoding: result.name,
      'Server µs/event': result.of(serverCpu),
      'Of JSON': `${(result.of(serverCpu) / results[0].of(serverCpu)).toFixed(2)}×`,
      'Client µs/event': result.of((round) => round.clientMicros),
      'Bytes to clients/event': result.of((round) => round.bytesPerEvent),
    })),
  );
  return [];
}
