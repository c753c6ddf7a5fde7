import type { Grant } from '../../src/broker/grant.js';
import { hashText } from '../../src/core/hash.js';
import { parseFilter } from '../../src/filter/parse.js';
import { bucketOf, hashKey, Placement } from '../../src/store/placement.js';
import type { Member } from './cluster.js';
import { upTo } from './scene.js';

/** A JSON connection straight into a simulated broker. Unlike the library, it hides no repeat. */
export function plain({ broker }: Member, grant?: Grant) {
  const got = [];
  let stalled = false;
  const socket = {
    send(frame: Buffer) {
      if (stalled) socket.buffered += frame.length;
      got.push(...[JSON.parse(String(frame))].flat());
    },
    close() {},
    pause() {},
    resume() {},
    buffered: 0,
  };
  const session = broker.acceptClient(socket, 'json', grant);
  const send = (...messages: object[]) =>
    session.frame(Buffer.from(JSON.stringify(messages.map((each) => ({ stream: 's', ...each })))), false);
  const of = (op: string) => got.filter((message) => message.op === op);
  return {
    got,
    of,
    send,
    /** From now on, what the socket is given counts as unread. */
    stall() {
      stalled = true;
    },
    read() {
      stalled = false;
      socket.buffered = 0;
      session.drained();
    },
    close: () => session.closed(),
    put: (id: number, events: object[]) => send({ op: 'pub', id, key: 'k', events }),
    events: () => of('events').flatMap(({ events }) => events),
  };
}

export function confinedTo(filter: unknown): Grant {
  const confinement = parseFilter(filter);
  return { monitor: false, allows: () => true, confinement: () => confinement };
}

/** A key of the stream `s` that this broker owns. */
export function keyOf({ broker }: Member) {
  const { members, self } = broker.services.roster;
  const placement = new Placement(members, self, 0);
  const keys = upTo(999).map((i) => `k${i}`);
  return keys.find((key) => placement.owns(bucketOf(hashKey(hashText('s'), key))));
}

export const cursorAt = (time: number, rest = {}) => ({
  v: 1,
  time,
  floor: time,
  sources: {},
  closed: [],
  ...rest,
});

/** Three brokers in a row that each own a good share of the keys. */
export const WIDE_CHAIN: [number, number][] = [
  [-90, 0],
  [0, 0],
  [90, 0],
];
