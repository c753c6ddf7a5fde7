/** The only looks inside a broker that the oracles rest on: the writes that came in, what it put into its sources, and what it held. */

import type { Broker } from '../../../src/broker/broker.js';
import type { History, Life } from '../oracle/history.js';
import { KEYED_STREAM, PLAIN_STREAM } from './schedule.js';

export function watchSources({ services }: Broker, life: Life, history: History): void {
  const { sources, values } = services;
  const route = values.router.route.bind(values.router);
  values.router.route = (writes, ...rest) => {
    for (const { publisher, keys, numbers, stamp, events } of writes) {
      const [id, at] = [`${publisher} ${numbers[0]}`, history.now()];
      const first = history.firstCopies.get(id);
      if (first === undefined) history.firstCopies.set(id, { at, stamp });
      else if (first.stamp !== stamp)
        history.secondCopies.push({ key: keys[0], deletion: !events, from: first.at, to: at });
    }
    route(writes, ...rest);
  };
  const [open, append] = [sources.open.bind(sources), sources.append.bind(sources)];
  sources.open = (stream, ...rest) => {
    life.streams.add(stream);
    return open(stream, ...rest);
  };
  sources.append = (source, draft, ...rest) => {
    const { events, keyed } = draft;
    const count = [KEYED_STREAM, PLAIN_STREAM].includes(source.info.stream) ? events.count : 0;
    for (let row = 0; row < count; row++) {
      const removal = keyed !== undefined && keyed.attribute === undefined;
      const write = removal ? undefined : history.writes[JSON.parse(events.text(row)).n];
      const [key, version] = [keyed?.keys[row], keyed?.versions[row]];
      const seen = {
        life,
        source: source.id,
        seq: source.position + row + 1,
        at: history.now(),
        key,
        version,
        write,
      };
      history.appends.push(seen);
      write?.appends.push(seen);
    }
    return append(source, draft, ...rest);
  };
}

export function lastCopiesOf(broker: Broker, others: readonly Broker[]): Set<string> {
  const itemsOf = ({ services }: Broker) => services.values.store.tables.get(KEYED_STREAM)?.items;
  const alone = [...(itemsOf(broker)?.values() ?? [])].filter(
    ({ key, version }) => !others.some((other) => itemsOf(other)?.get(key)?.version >= version),
  );
  return new Set(alone.map(({ key }) => key));
}
