/** Holds `src/` to the layout that docs/architecture.md gives. */

import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, sep } from 'node:path';
import { expect, it } from 'vitest';
import { codeIn, docRows, docText } from './support/docs.js';
import { ROOT } from './support/processes.js';

const SRC = join(ROOT, 'src');
const layers = docRows('architecture.md', 'The source').flatMap(([folders]) => codeIn(folders));
const files = readdirSync(SRC, { recursive: true })
  .filter((path) => path.endsWith('.ts') && path !== 'index.ts')
  .map((path) => ({ path, folder: path.split(sep)[0], text: readFileSync(join(SRC, path), 'utf8') }));

/** Static, dynamic and type imports alike. */
const imports = files.flatMap(({ path, folder, text }) =>
  Array.from(text.matchAll(/(?:from |import\(?)\s*'([^']+)'/g), ([, name]) => {
    const target = name.startsWith('.') ? relative(SRC, join(SRC, dirname(path), name)) : undefined;
    return { from: folder, to: target?.split(sep)[0], name, text: `${path} imports ${name}` };
  }),
);
const textsOf = (found) => found.map(({ text }) => text);

it('documents the job of every folder', () => {
  expect([...new Set(files.map(({ folder }) => folder))].sort()).toEqual(layers.toSorted());
});

it('has imports that point only up the list of folders', () => {
  expect(imports.length).toBeGreaterThan(files.length);
  const wrong = imports.filter(
    ({ from, to }) => to && !layers.slice(0, layers.indexOf(from) + 1).includes(to),
  );
  expect(textsOf(wrong)).toEqual([]);
});

it('keeps the broker out of the client library', () => {
  const allowed = [undefined, 'core', 'protocol', 'filter', 'client'];
  expect(textsOf(imports.filter(({ from, to }) => from === 'client' && !allowed.includes(to)))).toEqual([]);
});

it('keeps I/O out of everything up to the broker', () => {
  const pure = layers.slice(0, layers.indexOf('broker') + 1);
  const wrong = imports.filter(({ from, name }) => pure.includes(from) && /^(node:|ws$|nats$)/.test(name));
  expect(textsOf(wrong)).toEqual([]);
});

it('declares each type name once', () => {
  const names = files.flatMap(({ text }) =>
    Array.from(
      text.matchAll(/^(?:export )?(?:abstract )?(?:class|interface|type) (\w+)/gm),
      ([, name]) => name,
    ),
  );
  expect(names.filter((name, i) => names.indexOf(name) < i)).toEqual([]);
});

it.each(['A plain event, from socket to socket', 'A keyed event, from socket to socket'])(
  'has the files of "%s"',
  (heading) => {
    const named = codeIn(docText('architecture.md', heading));
    const paths = named.filter((name) => name.endsWith('.ts')).map((name) => join(name));
    expect(paths.length).toBeGreaterThan(8);
    expect(files.map(({ path }) => path)).toEqual(expect.arrayContaining(paths));
  },
);
