import { MEMORY_USES, type MemoryUse } from '../core/memory-budget.js';
import type { BrokerStatus } from '../protocol/status.js';
import { byId, html, setText } from './elements.js';
import { compactBytes } from './format.js';

/** Small uses come and go from one second to the next, and would make the page jump. */
const NAMED_USES = 4;
const HUES = [210, 265, 170, 45, 315, 130, 25, 65, 190, 95, 290];

/** A bar of the memory budget, with a part for each use, and the largest of those by name. */
export function showMemory(memory: BrokerStatus['memory']): void {
  const uses = MEMORY_USES.filter((use) => memory[use] > 0).sort((a, b) => memory[b] - memory[a]);
  const total = uses.reduce((sum, use) => sum + memory[use], 0);
  const label = (use: MemoryUse): string => `${use} ${compactBytes(memory[use])}`;
  const colored = (element: HTMLElement, use: MemoryUse): HTMLElement => {
    element.title = label(use);
    element.style.setProperty('--hue', String(HUES[MEMORY_USES.indexOf(use) % HUES.length]));
    element.style.setProperty('--share', `${(100 * memory[use]) / Math.max(total, memory.limit)}%`);
    return element;
  };
  const percent = Math.round((100 * total) / memory.limit);
  setText(byId('memory-total'), `${compactBytes(total)} of ${compactBytes(memory.limit)}, ${percent}%`);
  byId('memory-meter').replaceChildren(...uses.map((use) => colored(html('span'), use)));
  byId('memory-uses').replaceChildren(
    ...uses.slice(0, NAMED_USES).map((use) => colored(html('li', label(use)), use)),
  );
}
