/** JSON as text, with what `JSON.stringify` never writes: spaces, escapes, repeated keys, long numbers. */

import fc from 'fast-check';

const space = fc.constantFrom('', '', '', '', ' ', '\n\t\r ');
const spaced = (text) => fc.tuple(space, text, space).map((parts) => parts.join(''));
const key = fc.constantFrom(
  'a',
  'a',
  'b',
  'a.b',
  'b.a',
  'a.b.a',
  '0',
  '',
  'é',
  '\\u0061',
  'a\\u002eb',
  '\\"',
  '\\ud800',
  '\ufffd',
  '__proto__',
);
const number = fc.oneof(
  fc.double({ noNaN: true, noDefaultInfinity: true }).map(String),
  fc.constantFrom(
    '0',
    '-0',
    '-0.0',
    '1.50',
    '1E+2',
    '1e999',
    '9007199254740993',
    '0.1234567890123456789012345',
    '-122.41941550000001',
  ),
);
const string = fc.oneof(
  fc.string({ unit: 'binary', maxLength: 4 }).map((text) => JSON.stringify(text)),
  fc.constantFrom('"2018-02-01T00:00:00Z"', '"2018-02-0\\u0031"', '"\\/\\b\\\\"', '"}]"', '"ci"'),
);

export const { objectText, valueText } = fc.letrec((tie) => ({
  valueText: fc.oneof(
    { maxDepth: 3 },
    number,
    string,
    fc.constantFrom('true', 'false', 'null'),
    tie('objectText'),
    tie('arrayText'),
  ),
  arrayText: fc
    .tuple(fc.array(spaced(tie('valueText')), { maxLength: 3 }), space)
    .map(([items, gap]) => `[${items}${gap}]`),
  objectText: fc
    .tuple(
      fc.array(fc.tuple(spaced(key.map((name) => `"${name}"`)), spaced(tie('valueText'))), { maxLength: 5 }),
      space,
    )
    .map(([members, gap]) => `{${members.map((member) => member.join(':'))}${gap}}`),
}));

export const PATHS = [
  'a',
  'b',
  'a.b',
  'b.a',
  'a.b.a',
  'a.0',
  'a.0.a',
  'a.',
  '',
  'é',
  '"',
  '\ud800',
  '__proto__',
  'a.length',
];
