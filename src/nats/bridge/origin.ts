/**
 * Loop prevention. What crosses a bridge is marked with where it came from, outside the event itself:
 * on NATS in a header, in the mesh in the publisher's name, which starts the event's id.
 *
 *   1. A message never enters the stream that it came out of.
 *   2. An event never goes out on a subject that its in-route listens to.
 *   3. An event that came out of a stream and has entered another never goes out again.
 *
 * The first two stop echoes, and hold among bridges of one name. The third ends every longer cycle.
 */

import { createHash } from 'node:crypto';
import { RecentMap } from '../../core/recent-map.js';
import { tokenFor } from '../connection/jetstream-api.js';

export const ORIGIN_HEADER = 'Rangecast-Origin';
export const DEAD_LETTER_HEADER = 'Rangecast-Dead-Letter';
/** Starts the publisher's name of the events of rule 3. */
export const RELAY_PREFIX = 'nats-relay-';

/** A letter for each token of the pattern (literal, star or tail), and a digest of the pattern. */
const ROUTE_PREFIX = /^nats-([lst]+)-([0-9a-f]{12})-/;
const REMEMBERED_ANSWERS = 4096;

/** The origin header of messages that come out of a stream. */
export function originOf(name: string, stream: string): string {
  return `${name}/${tokenFor(stream)}`;
}

/** Starts the publisher's name of an in-route. It lets any bridge test a subject against the route's pattern. */
export function routePrefix(name: string, pattern: string): string {
  const shape = pattern.split('.').map((token) => (token === '*' ? 's' : token === '>' ? 't' : 'l'));
  return `nats-${shape.join('')}-${digest(name, pattern)}-`;
}

/** Applies rules 2 and 3. */
export class EchoGuard {
  readonly #answers = new RecentMap<string, boolean>(REMEMBERED_ANSWERS);

  constructor(private readonly name: string) {}

  /** Whether the event with this id must stay off this subject. */
  forbids(id: string, subject: string): boolean {
    const route = ROUTE_PREFIX.exec(id);
    if (route === null) return id.startsWith(RELAY_PREFIX);
    const question = route[0] + subject;
    let answer = this.#answers.get(question);
    if (answer === undefined) {
      const pattern = generalize(subject, route[1]);
      answer = pattern !== undefined && digest(this.name, pattern) === route[2];
      this.#answers.set(question, answer);
    }
    return answer;
  }
}

/** The one pattern of this shape that matches the subject, if there is any. */
function generalize(subject: string, shape: string): string | undefined {
  const tokens = subject.split('.');
  if (shape.endsWith('t') ? tokens.length < shape.length : tokens.length !== shape.length) return undefined;
  return Array.from(shape, (kind, i) => (kind === 's' ? '*' : kind === 't' ? '>' : tokens[i])).join('.');
}

function digest(name: string, pattern: string): string {
  return createHash('sha256').update(`${name} ${pattern}`).digest('hex').slice(0, 12);
}
