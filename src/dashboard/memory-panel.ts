import { MEMORY_USES } from '../core/memory-budget.js';
import type { BrokerStatus } from '../protocol/status.js';
import { byId, html, setText } from './elements.js';
import { compactBytes } from './format.js';

/** A bar of the memory budget, with a part for each use that takes any. */
export function showMemory(memory: BrokerStatus['memory']): void {
  const [caption, meter, legend] = ['memory-total', 'memory-meter', 'memory-uses'].map((id) => byId(id));
  const uses = MEMORY_USES.filter((use) => memory[use] > 0).sort((a, b) => memory[b] - memory[a]);
  const total = uses.reduce((sum, use) => sum + memory[use], 0);
  const colored = (element: HTMLElement, use: (typeof uses)[number]): HTMLElement => {
    element.style.setProperty('--hue', String((137 * MEMORY_USES.indexOf(use) + 210) % 360));
    element.style.setProperty('--share', `${(100 * memory[use]) / Math.max(total, memory.limit)}%`);
    return element;
  };
  setText(caption, `${compactBytes(total)} of ${compactBytes(memory.limit)}`);
  meter.replaceChildren(...uses.map((use) => colored(html('span'), use)));
  legend.replaceChildren(
    ...uses.map((use) => colored(html('li', `${use} ${compactBytes(memory[use])}`), use)),
  );
}
