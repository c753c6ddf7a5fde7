/** Samples the stream of a subscription that has matched nothing, to tell a wrong filter from an idle stream. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from '../client/node.js';
import { backoff } from '../core/clock.js';
import type { Filter } from '../filter/box.js';
import { diagnose } from '../filter/diagnose.js';
import { matches } from '../filter/evaluate.js';
import { plural, say } from './output.js';

/** A sample asks the whole mesh, so the wait between two grows. */
const FIRST_WAIT_MS = 1000;
const LONGEST_WAIT_MS = 15_000;
/** Each wait is 1.5 times the last. */
const DOUBLINGS_PER_ATTEMPT = Math.log2(1.5);

/** Reports on the stream, each sentence once, until something has matched or the client is closed. */
export async function explainNoMatches(
  client: Client,
  stream: string,
  filter: Filter,
  matched: () => number,
): Promise<void> {
  let said: string[] = [];
  let attempt = 0;
  do {
    const wait = backoff(attempt++ * DOUBLINGS_PER_ATTEMPT, FIRST_WAIT_MS, LONGEST_WAIT_MS);
    await sleep(wait, undefined, { ref: false });
    // This is advice. If the connection is in trouble, the subscription says so.
    const sample = await client.sample(stream).catch(() => undefined);
    if (!sample) continue;
    // Even where some events match, one alternative of the filter may be misspelled.
    const sentences = diagnose(filter, sample.events);
    if (matched() === 0) {
      const seen = `${plural(sample.count, 'event')} seen on ${JSON.stringify(stream)}, 0 matched`;
      if (sample.partial) sentences.unshift(`${seen}; some brokers did not answer`);
      else if (sample.count === 0) sentences.unshift(`${seen}: nobody has published on that stream lately`);
      else if (sample.events.some((event) => matches(filter, event))) {
        sentences.unshift(`${seen} since subscribing; earlier ones fit the filter`);
      } else sentences.unshift(seen);
    }
    for (const sentence of sentences) if (!said.includes(sentence)) say(sentence);
    said = sentences;
  } while (matched() === 0 && client.state !== 'closed');
}
