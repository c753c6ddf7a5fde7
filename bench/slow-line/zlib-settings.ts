/** zlib alone, with the broker's settings and others, on the messages of a view. */

import { constants, createDeflateRaw } from 'node:zlib';
import { median, printTable } from '../figures.js';
import { Fleet } from './fleet.js';

const CHANGES_PER_MESSAGE = 50;
const MESSAGES = 400;
const RUNS = 3;

type Settings = readonly [level: number, windowBits: number, memLevel: number];

/** The first is what `src/server/client-server.ts` uses, and the last is zlib's default. */
const SETTINGS: Settings[] = [
  [3, 13, 6],
  [1, 13, 6],
  [6, 13, 6],
  [3, 13, 4],
  [3, 12, 4],
  [3, 11, 4],
  [3, 10, 3],
  [3, 15, 8],
  [6, 15, 8],
];

function viewMessages(): Buffer[] {
  const fleet = new Fleet(1000);
  return Array.from({ length: MESSAGES }, () => {
    const events = fleet.next(CHANGES_PER_MESSAGE);
    const [subs, changes, keys] = [
      events.map(() => [0]),
      events.map(() => 'move'),
      events.map(({ id }) => id),
    ];
    return Buffer.from(JSON.stringify({ op: 'events', stream: 'vans', subs, changes, keys, events }));
  });
}

/** One stream, flushed after each message, as `permessage-deflate` does. */
async function deflate(
  messages: readonly Buffer[],
  [level, windowBits, memLevel]: Settings,
): Promise<{ bytes: number; micros: number }> {
  const stream = createDeflateRaw({ level, windowBits, memLevel, flush: constants.Z_SYNC_FLUSH });
  let bytes = 0;
  stream.on('data', (chunk: Buffer) => {
    bytes += chunk.length;
  });
  const before = process.cpuUsage();
  for (const message of messages) await new Promise((resolve) => stream.write(message, resolve));
  const { user, system } = process.cpuUsage(before);
  stream.close();
  return { bytes, micros: user + system };
}

export async function zlibSettings(): Promise<void> {
  const messages = viewMessages();
  const changes = MESSAGES * CHANGES_PER_MESSAGE;
  const rows = [];
  for (const settings of SETTINGS) {
    const [level, windowBits, memLevel] = settings;
    const runs = [];
    for (let run = 0; run < RUNS; run++) runs.push(await deflate(messages, settings));
    rows.push({
      level,
      windowBits,
      memLevel,
      'Bytes a change': runs[0].bytes / changes,
      'CPU µs a change': median(runs.map(({ micros }) => micros)) / changes,
      "KiB, by zlib's formula": (2 ** (windowBits + 2) + 2 ** (memLevel + 9)) / 1024,
    });
  }
  printTable(`zlib alone, with ${CHANGES_PER_MESSAGE} changes to a message`, rows);
}
