/** Today's broker gives every answer that the released one gave. It may add fields and ops. */

import { expect, onTestFinished, test } from 'vitest';
import { startBroker } from '../../src/index.js';
import { Conversation } from './conversation.js';
import { readFixture, stringifyJson } from './fixtures.js';

const plays = readFixture('transcript.json').flatMap((scene) =>
  scene.formats.map((format) => [scene.name, format, scene]),
);

/** Events are the user's own, so nothing may be added to them. */
function eventsIn(heard) {
  return Object.entries(heard).map(([client, answers]) => [
    client,
    answers.map(({ event, events }) => event ?? events),
  ]);
}

/**
 * `GET /streams/NAME` was no route, and now subscribes. A preflight lists it, and the headers that came with it.
 * The 405 is asked of a method that is still none.
 */
function withAdditions(step) {
  const { http, response } = step;
  if (http?.path !== '/streams/s') return step;
  const headers = { ...response.headers };
  for (const [name, added] of [
    ['allow', (old) => `GET, ${old}`],
    ['access-control-allow-methods', (old) => `GET, ${old}`],
    ['access-control-allow-headers', (old) => `${old}, idempotency-key, last-event-id`],
  ])
    if (name in headers) headers[name] = added(headers[name]);
  return { ...step, http: { method: 'PUT', ...http }, response: { ...response, headers } };
}

test.each(plays)('%s, in %s', async (_name, format, scene) => {
  const conversation = new Conversation(startBroker, format);
  onTestFinished(() => conversation.close());
  await conversation.start(scene);
  for (const { response, heard, ...step } of scene.steps.map(withAdditions)) {
    const message = stringifyJson(step);
    expect({ response: await conversation.perform(step) }, message).toMatchObject({ response });
    // An answer that comes late and unasked for fails the next step.
    await expect
      .poll(() => conversation.heard(step), { message, interval: 5, timeout: 10_000 })
      .toMatchObject(heard);
    expect(eventsIn(conversation.heard(step)), message).toEqual(eventsIn(heard));
    conversation.endStep();
  }
});
