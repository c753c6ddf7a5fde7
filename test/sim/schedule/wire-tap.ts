import { decodeFrame } from '../../../src/client/connection/codec.js';
import type { OpenSocket } from '../../../src/client/connection/socket.js';
import { type ClientRecord, type History, type Life, seconds, type WireView } from '../oracle/history.js';

/**
 * Listens in on one client's connections. It notes which broker served it when, that no event of a source
 * comes twice or out of order, and what the library's views were sent.
 */
export function tapped(
  open: OpenSocket,
  client: ClientRecord,
  history: History,
  lifeAt: (url: string) => Life,
): OpenSocket {
  /** The last sequence number of each subscription and source. */
  const positions = new Map<string, number>();
  /** Begins the visit of a second connection, which serves only once the client has closed the first. */
  let standby: (() => void) | undefined;
  return (url, subprotocol, handler) => {
    const views = new Map<unknown, WireView>();
    let visit: ClientRecord['visits'][number] | undefined;
    let ended = false;
    const begin = () => {
      visit = { life: lifeAt(url), from: history.now(), to: Infinity };
      client.visits.push(visit);
    };
    const end = () => {
      if (visit && !ended) visit.to = history.now();
      if (standby === begin) standby = undefined;
      ended = true;
    };
    const sent = ({ op, id, track, resume, cursor, more }) => {
      if (op === 'unsub') views.delete(id);
      if (op !== 'sub') return;
      if (cursor === undefined && more === undefined && client.kind !== 'library')
        for (const name of positions.keys()) if (name.startsWith(`${id} `)) positions.delete(name);
      if (!track || client.kind !== 'library' || (views.has(id) && !resume)) return;
      const name = `${client.name} on the wire to ${url}, view ${id}`;
      views.set(id, { name, client, resumed: resume?.keys ?? [], changes: [], gaps: [] });
      history.wireViews.push(views.get(id));
    };
    const received = ({ op, id, events, subs, changes, keys, source, base, at: offsets, reason, code }) => {
      const at = history.now();
      if (visit === undefined && (op === 'welcome' || (op === 'ok' && id === 'hi'))) {
        if (client.kind === 'library' && client.visits.at(-1)?.to === Infinity) standby = begin;
        else begin();
      }
      if (code === 'slow_consumer') client.closedAsSlow.push(at);
      if (op === 'gap') for (const sub of subs) views.get(sub)?.gaps.push({ reason, at });
      if (op !== 'events') return;
      for (const [i, { n }] of events.entries()) {
        for (const sub of subs[i]) {
          if (changes) views.get(sub)?.changes.push({ change: changes[i], key: keys[i], n, at });
          if (changes || source === undefined) continue;
          const [name, seq] = [`${sub} ${source}`, base + offsets[i]];
          const detail = `${client.name}: #${n} for subscription ${sub} at ${seconds(at)}`;
          if (seq <= positions.get(name)) history.failures.push({ kind: 'repeated on the wire', detail });
          positions.set(name, seq);
        }
      }
    };
    const socket = open(url, subprotocol, {
      open: () => handler.open(),
      frame(text) {
        const messages = [decodeFrame(text)].flat();
        // A plain client that closes in the middle of a frame never reads the rest.
        const whole = client.kind === 'library';
        for (const message of messages) {
          if (!ended) received(message);
          if (!whole) handler.frame(JSON.stringify(message));
        }
        if (whole) handler.frame(text);
      },
      closed(cause) {
        end();
        handler.closed(cause);
      },
    });
    return {
      send(text) {
        for (const message of [JSON.parse(String(text))].flat()) sent(message);
        socket.send(text);
      },
      close() {
        end();
        if (visit) {
          standby?.();
          standby = undefined;
        }
        socket.close();
      },
    };
  };
}
