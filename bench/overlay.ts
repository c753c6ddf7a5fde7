/**
 * The overlay at full size, on the simulated network. Times are virtual, so they do not depend on the machine.
 *
 *   npx tsx bench/overlay.ts [ring] [churn] [shapes] [repair] [scale] [--brokers N]
 */
import { parseArgs } from 'node:util';
import { repairOf } from '../test/overlay/corrupt.js';
import { broadcast, churn, SHAPES, startAt, startRing } from '../test/overlay/scenarios.js';
import { World } from '../test/overlay/world.js';

const SIZES = [200, 400, 800];
/** One-way delays of a mesh that spans a continent. */
const NETWORK = { delay: [5, 40] as [number, number] };
/** IPv4 and TCP headers, and the mean of a masked and an unmasked WebSocket header. */
const HEADER_BYTES = 44;

const round = (value: number) => Math.round(value * 100) / 100;

function report(row: object, passed: boolean): void {
  console.log(JSON.stringify({ ...row, passed }));
  if (!passed) process.exitCode = 1;
}

/** Lets the mesh converge, then broadcasts on it. */
function finish(scenario: string, world: World): void {
  const convergedMs = world.converge();
  world.clock.run(1000);
  const accuracy = world.accuracy();
  const { unreached, childrenLeftOut, duplicates } = broadcast(world, 100);
  report(
    {
      scenario,
      brokers: world.nodes.length,
      convergedMs,
      accuracy,
      unreached,
      duplicatePercent: round(duplicates * 100),
    },
    accuracy === 1 && unreached + childrenLeftOut + world.errors.length === 0,
  );
}

function ring(): void {
  for (const size of SIZES) {
    const world = new World(size, NETWORK);
    startRing(world, size);
    finish('ring', world);
  }
}

function churnAndFailures(): void {
  for (const how of ['leave', 'vanish'] as const) {
    for (const size of SIZES) {
      const world = new World(size, NETWORK);
      world.addMany(size);
      world.converge();
      churn(world, 110, how);
      finish(`${how === 'leave' ? 'churn' : 'failures'} from ${size}`, world);
    }
  }
}

function shapes(): void {
  for (const [name, positions] of Object.entries(SHAPES)) {
    const world = new World(1, NETWORK);
    startAt(world, positions(196));
    finish(name, world);
  }
}

function repair(): void {
  for (const [fault, how, limitMs] of [
    ['kill', 'crash', 1000],
    ['freeze', 'vanish', 5000],
  ] as const) {
    const world = new World(1, NETWORK);
    world.addMany(60);
    world.converge();
    const times = Array.from({ length: 20 }, () => {
      world.clock.run(5000 + world.random() * 1000);
      world.remove(world.pick(), how);
      return world.converge();
    });
    const worstMs = Math.max(...times);
    report({ scenario: fault, trials: times.length, worstMs }, worstMs <= limitMs);
  }
}

function scale(brokers: number): void {
  const world = new World(1, NETWORK);
  const nodes = world.addMany(brokers);
  const convergedMs = world.converge(60_000);
  const sent = () => ({
    bytes: nodes.reduce((sum, { host }) => sum + host.bytesSent, 0),
    frames: nodes.reduce((sum, { host }) => sum + host.framesSent, 0),
  });
  // The links left over from joining close first.
  world.clock.run(8000);
  const before = sent();
  const restSeconds = 12;
  world.clock.run(restSeconds * 1000);
  const after = sent();
  const kbitPerBroker = (bytes: number) => round((bytes * 8) / 1000 / restSeconds / brokers);
  const payloadKbit = kbitPerBroker(after.bytes - before.bytes);
  const withHeadersKbit = kbitPerBroker(
    after.bytes - before.bytes + (after.frames - before.frames) * HEADER_BYTES,
  );
  const candidates = nodes.map(({ mesh }) => repairOf(mesh).candidates.size);
  const accuracy = world.accuracy();
  const { unreached, duplicates } = broadcast(world, 10);
  const peakGiB = round(process.resourceUsage().maxRSS / 2 ** 20);
  report(
    {
      scenario: 'all at once from one address',
      brokers,
      convergedMs,
      accuracy,
      unreached,
      duplicatePercent: round(duplicates * 100),
      payloadKbit,
      withHeadersKbit,
      meanCandidates: round(candidates.reduce((sum, size) => sum + size) / brokers),
      maxCandidates: Math.max(...candidates),
      peakGiB,
    },
    convergedMs <= 35_000 && accuracy === 1 && unreached === 0 && withHeadersKbit < 3 && peakGiB < 4,
  );
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { brokers: { type: 'string', default: '10000' } },
});
const parts = new Map([
  ['ring', ring],
  ['churn', churnAndFailures],
  ['shapes', shapes],
  ['repair', repair],
  ['scale', () => scale(Number(values.brokers))],
]);
for (const name of positionals.length > 0 ? positionals : parts.keys()) {
  const part = parts.get(name);
  if (!part) throw new Error(`No part is called "${name}". There are: ${[...parts.keys()].join(', ')}.`);
  part();
}
