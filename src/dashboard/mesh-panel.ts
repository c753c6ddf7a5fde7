import type { Survey } from '../server/routes.js';
import { byId, setOptions, setText } from './elements.js';
import { brief, counted, shortened } from './figures.js';
import { type Branch, drawMesh, linksOf } from './mesh-drawing.js';
import { Rates } from './rates.js';

/** The mesh, and the tree of the source that the user has chosen. */
export class MeshPanel {
  private readonly stage = byId<SVGElement>('mesh');
  private readonly sources = byId<HTMLSelectElement>('source');
  private readonly rates = new Rates();
  private survey: Survey | undefined;

  constructor() {
    this.sources.addEventListener('change', () => this.draw());
    new ResizeObserver(() => this.draw()).observe(this.stage);
  }

  show(survey: Survey): void {
    this.survey = survey;
    const totals = new Map<string, number>();
    const labels = new Map<string, string>();
    for (const { id, trees } of survey.brokers) {
      for (const { source, stream, origin, received, wasted } of trees) {
        totals.set(`received ${source} ${id}`, received).set(`wasted ${source} ${id}`, wasted);
        labels.set(source, `${shortened(stream, 60)} from ${origin}`);
      }
    }
    this.rates.add(survey.time, totals);
    const options = [...labels].sort((a, b) => a[1].localeCompare(b[1]));
    setOptions(this.sources, options.length > 0 ? options : [['', 'nothing is being published']]);
    this.draw();
  }

  private draw(): void {
    if (this.survey === undefined) return;
    const { brokers, self } = this.survey;
    const source = this.sources.value;
    const branches: Branch[] = [];
    let origin: string | undefined;
    for (const { id, trees } of brokers) {
      const tree = trees.find((each) => each.source === source);
      origin ??= tree?.origin;
      if (tree?.parent === undefined) continue;
      const [rate, wasted] = ['received', 'wasted'].map((total) =>
        this.rates.perSecond(`${total} ${source} ${id}`),
      );
      branches.push({ parent: tree.parent, child: id, rate, wasted });
    }
    drawMesh(this.stage, { brokers, self, origin, branches });
    const sum = (part: 'rate' | 'wasted'): string =>
      brief(branches.reduce((all, branch) => all + branch[part], 0));
    const mesh = `${counted(brokers.length, 'broker')}, ${counted(linksOf(brokers).length, 'link')}.`;
    const tree = ` This tree: ${sum('rate')} link crossings a second, ${sum('wasted')} of them dead ends.`;
    setText(byId('mesh-summary'), mesh + (branches.length > 0 ? tree : ''));
  }
}
