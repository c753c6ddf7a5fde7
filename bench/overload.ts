/**
 * Heavy but legal loads on a broker with a small heap and default settings, each at two sizes.
 *
 *     npm run build && npx tsx bench/overload.ts [LOAD…]
 */

import { TemporaryMesh } from '../dist/load/temporary-mesh.js';
import { probe, probeFlags, statusOf } from './compare/brokers.js';
import { mainThreadSeconds, residentBytes } from './compare/usage.js';
import { printTable } from './figures.js';
import { LOADS, type Load } from './overload/loads.js';
import { PlainSocket } from './overload/plain-socket.js';

const HEAP_MIB = 512;
/** More at once would overflow the listener's backlog. */
const PARALLEL_CONNECTS = 200;

async function measure(load: Load, size: number): Promise<Record<string, string | number>> {
  const { brokers = 1, heapMiB = HEAP_MIB, limits = {} } = load;
  const options = Array.from({ length: brokers }, () => ({ limits }));
  const mesh = await TemporaryMesh.start(options, [`--max-old-space-size=${heapMiB}`, ...probeFlags()]);
  const [broker] = mesh.processes;
  const sockets: PlainSocket[] = [];
  const died = (): never => {
    throw new Error(`A broker has died of: ${load.title}`);
  };
  for (const each of mesh.processes) each.once('exit', died);
  let before = 0;
  try {
    const outcome = await load.run(
      {
        async connect(count, index = 0) {
          const start = sockets.length;
          for (let left = count; left > 0; left -= PARALLEL_CONNECTS) {
            const length = Math.min(left, PARALLEL_CONNECTS);
            sockets.push(
              ...(await Promise.all(Array.from({ length }, () => PlainSocket.open(mesh.urls[index])))),
            );
          }
          return sockets.slice(start);
        },
        async begin() {
          await probe(broker, 'watch turns');
          before = mainThreadSeconds(broker.pid as number);
        },
      },
      size,
    );
    const seconds = mainThreadSeconds(broker.pid as number) - before;
    const peak = residentBytes(broker.pid as number, 'peak');
    const { longestTurnMs } = await probe(broker, 'read');
    const { held } = await probe(broker, 'collect');
    const { counters, memory } = await statusOf(mesh.urls[0]);
    const counted = Object.values(memory).reduce((sum, bytes) => sum + bytes, -memory.limit);
    return {
      N: size.toLocaleString('en'),
      Outcome: counters.slowClosed > 0 ? `${outcome}; ${counters.slowClosed} closed as slow` : outcome,
      'CPU s': seconds,
      'Longest turn, ms': Math.round(longestTurnMs),
      'Peak MiB': Math.round(peak / 2 ** 20),
      'Held MiB': Math.round(held / 2 ** 20),
      'Counted MiB': Math.round(counted / 2 ** 20),
    };
  } finally {
    for (const each of mesh.processes) each.off('exit', died);
    for (const { ws } of sockets) ws.terminate();
    await mesh.close();
  }
}

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(LOADS);
const unknown = names.find((name) => !(name in LOADS));
if (unknown !== undefined)
  throw new Error(`There is no load ${unknown}. There are: ${Object.keys(LOADS).join(', ')}.`);
const rows = [];
for (const name of names) {
  const load = LOADS[name];
  for (const size of [load.size, 10 * load.size]) {
    const figures = await measure(load, size);
    console.error(name, Object.values(figures).join(' | '));
    rows.push({ Load: size === load.size ? load.title : '', ...figures });
  }
}
printTable(`With a heap of ${HEAP_MIB} MiB`, rows);
