/** Bar and line plots for the benchmarks, as SVG text that needs no script and suits a Markdown page. */

import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import { type EChartsOption, init } from 'echarts';

export interface Panel {
  /** Bars lie horizontally, one row for each category. Lines run across the categories. */
  kind: 'bar' | 'line';
  title: string;
  categories: (string | number)[];
  categoryLabel?: string;
  /** What the values are, with their unit. */
  valueLabel: string;
  /** One value for each category; `null` leaves a hole. Two or more series get a legend. */
  series: { name: string; values: (number | null)[] }[];
  /** A logarithmic value axis, on which zero is a hole. */
  log?: boolean;
}

const PANEL_WIDTH = 480;
const PANEL_HEIGHT = 340;
/** Okabe and Ito's palette, which colour-blind readers can tell apart. */
const COLOURS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00', '#56b4e9', '#000000'];
const SYMBOLS = ['circle', 'rect', 'triangle', 'diamond'];

const shortNumber = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });

/** Draws the panels in rows of `columns`. A series name has the same colour in all of them. */
export function writePlot(file: string | URL, panels: Panel[], columns = 2): void {
  const names = [...new Set(panels.flatMap((panel) => panel.series.map(({ name }) => name)))];
  const drawn = panels.map((panel, i) => {
    const chart = init(null, null, { renderer: 'svg', ssr: true, width: PANEL_WIDTH, height: PANEL_HEIGHT });
    chart.setOption(optionsOf(panel, names));
    const svg = chart.renderToSVGString();
    chart.dispose();
    const x = (i % columns) * PANEL_WIDTH;
    const y = Math.floor(i / columns) * PANEL_HEIGHT;
    return `<g transform="translate(${x} ${y})">${svg}</g>`;
  });
  const width = Math.min(columns, panels.length) * PANEL_WIDTH;
  const height = Math.ceil(panels.length / columns) * PANEL_HEIGHT;
  const path = typeof file === 'string' ? file : fileURLToPath(file);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(
    path,
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}">
<rect width="100%" height="100%" fill="#fff"/>
${drawn.join('\n')}
</svg>
`,
  );
}

function optionsOf(panel: Panel, names: string[]): EChartsOption {
  const bars = panel.kind === 'bar';
  const legend = panel.series.length > 1;
  const categoryAxis = {
    type: 'category',
    data: panel.categories.map(String),
    name: panel.categoryLabel,
    nameLocation: 'middle',
    nameGap: 28,
    inverse: bars,
  } as const;
  const valueAxis = {
    type: panel.log ? 'log' : 'value',
    name: panel.valueLabel,
    nameLocation: 'middle',
    nameGap: bars ? 28 : 44,
    axisLabel: { formatter: (value: number) => shortNumber.format(value) },
  } as const;
  return {
    animation: false,
    textStyle: { fontFamily: 'sans-serif' },
    title: { text: panel.title, left: 'center', top: 10, textStyle: { fontSize: 14 } },
    legend: { show: legend, top: 34 },
    // Without a browser, ECharts takes labels for narrower than they are.
    grid: { left: bars ? 150 : 16, right: 48, top: legend ? 72 : 48, bottom: 48 },
    xAxis: bars ? valueAxis : categoryAxis,
    yAxis: bars ? categoryAxis : valueAxis,
    series: panel.series.map(({ name, values }) => {
      const style = names.indexOf(name);
      const common = {
        name,
        data: values.map((value) => (panel.log && value === 0 ? null : value)),
        color: COLOURS[style % COLOURS.length],
        silent: true,
      };
      if (!bars) return { ...common, type: 'line', symbol: SYMBOLS[style % SYMBOLS.length], symbolSize: 8 };
      return {
        ...common,
        type: 'bar',
        barMaxWidth: 28,
        label: { show: true, position: 'right', formatter: ({ value }) => shortNumber.format(Number(value)) },
      };
    }),
  };
}
