/** Plays each scene against a released broker, and saves its requests with the answers. */

import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { Conversation } from '../conversation.js';
import { writeFixture } from '../fixtures.js';
import { SECRET, scenes } from './scenes.js';

/** Whatever a step causes has arrived by then. */
const SETTLE_MS = 1500;
const CENTURY_SECONDS = 100 * 365 * 86_400;

export async function recordTranscript({ startBroker, mintToken }) {
  const mint = (claims) => mintToken({ secret: SECRET, ttl: CENTURY_SECONDS, ...claims });
  const all = { publish: ['*'], subscribe: ['*'], monitor: true };
  const tokens = {
    admin: await mint(all),
    tenant: await mint({
      subject: 'acme',
      publish: ['s'],
      subscribe: ['s', { stream: 'public.*', filter: {} }],
      filter: "tenant = 'acme'",
    }),
    foreign: await mint({ ...all, secret: SECRET.toUpperCase() }),
    expired: await mint({ ...all, ttl: 1 }),
  };
  await sleep(2000);

  const recordScene = async (scene) => {
    const [steps, ...others] = await Promise.all(
      scene.formats.map((format) => play(startBroker, scene, format)),
    );
    for (const other of others) assert.deepEqual(other, steps, `JSON and CBOR differ in "${scene.name}"`);
    return { ...scene, steps };
  };
  writeFixture('transcript.json', await Promise.all(scenes(tokens).map(recordScene)));
}

async function play(startBroker, scene, format) {
  const conversation = new Conversation(startBroker, format);
  await conversation.start(scene);
  const steps = [];
  for (const step of scene.steps) {
    const response = await conversation.perform(step);
    await sleep(SETTLE_MS);
    steps.push({ ...step, response, heard: conversation.heard(step) });
    conversation.endStep();
  }
  await conversation.close();
  return steps;
}
