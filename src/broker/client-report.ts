import { type ClientReport, LAGGING, LISTED_CLIENTS, worstFirst } from '../protocol/status.js';
import type { Session } from './session.js';

/** One pass over the sessions, in which only those that are listed are described. */
export function reportClients(sessions: Iterable<Session>): ClientReport {
  const worst: Session[] = [];
  let [count, lagging] = [0, 0];
  for (const session of sessions) {
    if (session.ended) continue;
    count++;
    if (session.lag >= LAGGING) lagging++;
    let place = worst.length;
    while (place > 0 && worstFirst(session, worst[place - 1]) < 0) place--;
    if (place === LISTED_CLIENTS) continue;
    worst.splice(place, 0, session);
    if (worst.length > LISTED_CLIENTS) worst.pop();
  }
  return { count, lagging, worst: worst.map(({ status }) => status).sort(worstFirst) };
}
