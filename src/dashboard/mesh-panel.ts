import type { Survey } from '../server/routes.js';
import { byId, setOptions, setText } from './elements.js';
import { compactNumber, plural, shortened } from './format.js';
import { drawMesh, linksOf, type TreeEdge } from './mesh-drawing.js';
import { Rates } from './rates.js';

/** The mesh, and the tree of the source that the user has chosen. */
export class MeshPanel {
  private readonly surface = byId<SVGElement>('mesh');
  private readonly sources = byId<HTMLSelectElement>('source');
  private readonly rates = new Rates();
  private survey: Survey | undefined;
  /** The stream whose tree is to be shown, until the user picks a source. */
  private followed: string | undefined;

  constructor() {
    this.sources.addEventListener('change', () => {
      this.followed = undefined;
      this.draw();
    });
    new ResizeObserver(() => this.draw()).observe(this.surface);
  }

  follow(stream: string): void {
    this.followed = stream;
    if (this.survey !== undefined) this.show(this.survey);
  }

  clear(): void {
    this.survey = undefined;
    for (const part of [this.surface, this.sources, byId('mesh-summary')]) part.replaceChildren();
  }

  show(survey: Survey): void {
    this.survey = survey;
    const totals = new Map<string, number>();
    const labels = new Map<string, string>();
    const ofFollowed = new Set<string>();
    for (const { id, trees } of survey.brokers) {
      for (const { source, stream, origin, received, wasted } of trees) {
        totals.set(`received ${source} ${id}`, received).set(`wasted ${source} ${id}`, wasted);
        labels.set(source, `${shortened(stream, 60)} from ${origin}`);
        if (stream === this.followed) ofFollowed.add(source);
      }
    }
    this.rates.add(survey.time, totals);
    const options = [...labels].sort((a, b) => a[1].localeCompare(b[1]));
    setOptions(this.sources, options.length > 0 ? options : [['', 'nothing is being published']]);
    if (ofFollowed.size > 0 && !ofFollowed.has(this.sources.value)) [this.sources.value] = ofFollowed;
    this.draw();
  }

  private draw(): void {
    if (this.survey === undefined) return;
    const { brokers, self } = this.survey;
    const source = this.sources.value;
    const edges: TreeEdge[] = [];
    let origin: string | undefined;
    for (const { id, trees } of brokers) {
      const tree = trees.find((each) => each.source === source);
      origin ??= tree?.origin;
      if (tree?.parent === undefined) continue;
      const [rate, wasted] = ['received', 'wasted'].map((total) =>
        this.rates.perSecond(`${total} ${source} ${id}`),
      );
      edges.push({ parent: tree.parent, child: id, rate, wasted });
    }
    drawMesh(this.surface, { brokers, self, origin, edges });
    const sum = (part: 'rate' | 'wasted'): string =>
      compactNumber(edges.reduce((all, edge) => all + edge[part], 0));
    const mesh = `${plural(brokers.length, 'broker')}, ${plural(linksOf(brokers).length, 'link')}.`;
    const tree = ` This tree: ${sum('rate')} link crossings a second, ${sum('wasted')} of them dead ends.`;
    setText(byId('mesh-summary'), mesh + (edges.length > 0 ? tree : ''));
  }
}
