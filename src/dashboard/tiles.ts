import type { BrokerStatus } from '../server/start-broker.js';
import { byId, html } from './elements.js';
import { brief } from './figures.js';
import { Rates } from './rates.js';

const RATES = ['published', 'delivered', 'forwarded', 'received', 'wasted'] as const;

/** The row of figures about the broker that serves the page. */
export class Tiles {
  private readonly rates = new Rates();

  show({ counters, gauges }: BrokerStatus): void {
    this.rates.add(performance.now(), new Map(Object.entries(counters)));
    const figures: [string, number][] = [
      ...RATES.map((name): [string, number] => [`${name} / s`, this.rates.perSecond(name)]),
      ['connections', gauges.connections],
      ['subscriptions', gauges.subscriptions],
      ['gaps', counters.gaps],
    ];
    byId('tiles').replaceChildren(
      ...figures.map(([label, value]) => html('div', html('dt', label), html('dd', brief(value)))),
    );
  }
}
