import { expect, it } from 'vitest';
import { parseFilter } from '../../src/filter/parse.js';
import { filterWarnings } from '../../src/filter/warnings.js';
import { codeIn, docRows } from '../support/docs.js';

const pairs = ['Conditions', 'Geofences']
  .flatMap((heading) => docRows('filters.md', heading))
  .filter(([object]) => /^`[[{]/.test(object))
  .map((cells) => cells.slice(0, 2).flatMap(codeIn));

it.each(pairs)('%s is the same filter as %s', (object, text) => {
  expect(parseFilter(text)).toEqual(parseFilter(JSON.parse(object)));
});

it.each(docRows('filters.md', 'Warnings'))('%s is the warning for %s', (code, example) => {
  const [text, margin] = codeIn(example);
  const warnings = filterWarnings(text, parseFilter(text), margin && Number(margin));
  expect(warnings.map((warning) => warning.code)).toEqual(codeIn(code));
});

it.each(docRows('filters.md', 'Refusals'))('%s is refused in the documented words', (filter, message) => {
  expect(() => parseFilter(codeIn(filter)[0])).toThrow(message);
});
