import { type ClientStatus, LAGGING, mergeClientReports } from '../protocol/status.js';
import type { Survey } from '../server/routes.js';
import { byId, setText } from './elements.js';
import { compactBytes, compactDuration, plural } from './format.js';
import { showTable } from './table.js';

const HEADS = ['client', 'lag', 'waiting', 'subscriptions', 'broker', 'address', 'connected'];

/** The clients of the whole mesh that are furthest behind. */
export function showClients(survey: Survey | undefined): void {
  const { brokers = [], time = 0 } = survey ?? {};
  const { count, lagging, worst } = mergeClientReports(brokers.map(({ clients }) => clients));
  const summary = byId('clients-summary');
  const listed = worst.length < count ? ` These are the ${worst.length} furthest behind.` : '';
  setText(
    summary,
    survey ? `${plural(count, 'client')}, ${lagging.toLocaleString('en')} lagging.${listed}` : '',
  );
  summary.classList.toggle('warn', lagging > 0);
  showTable(
    byId('clients'),
    HEADS,
    worst.map((client) => ({
      cells: cellsOf(client, time),
      mark: client.lag >= LAGGING ? 'warn' : undefined,
    })),
  );
}

function cellsOf(client: ClientStatus, now: number): string[] {
  const { subscriptions, streams, address } = client;
  return [
    client.holder ?? client.publisher ?? address ?? 'HTTP request',
    subscriptions === 0 ? '–' : compactDuration(client.lag) + (client.replaying ? ', replaying' : ''),
    compactBytes(client.pendingBytes),
    subscriptions === 0 ? '0' : `${subscriptions.toLocaleString('en')}: ${streams.join(', ')}`,
    client.broker,
    address ?? '',
    compactDuration(now - client.since),
  ];
}
