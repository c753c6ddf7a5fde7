/** The compact form, against what the same delivery gives as JSON. */

import fc from 'fast-check';
import { expect, it } from 'vitest';
import { FrameWriter } from '../../../src/broker/wire/frame-writer.js';
import { writeJsonDelivery } from '../../../src/broker/wire/json-delivery.js';
import { writeRowsDelivery } from '../../../src/broker/wire/rows-delivery.js';
import { decodeFrame } from '../../../src/client/connection/codec.js';
import { cutDelivery } from '../../../src/consume/delivery.js';
import { makeBatch } from '../../../src/log/record-batch.js';
import { EventBlock } from '../../../src/match/event-block.js';
import { parseJson } from '../../../src/protocol/json.js';

const HEAD = '{"op":"events","stream":"é"}';

/** Two deliveries around another message, in both forms. Each event has as many ids as its row says. */
function bothForms(texts: string[], idOf = (hit) => hit) {
  const events = EventBlock.fromTexts(texts);
  events.numbers([{ attribute: 'a', kind: 'number' }]);
  const at = Uint32Array.from(texts, (_, row) => 3 * row);
  const batch = makeBatch({ events, publisher: 'p', first: 1 }, 0, 1, at);
  const rows = Uint32Array.from(texts.flatMap((_, row) => new Array(1 + (row % 3)).fill(row)));
  const hits = cutDelivery(
    { rows, ids: Array.from(rows, (_, hit) => idOf(hit)) },
    0,
    rows.length,
    events.spans,
  );
  const [compact, plain] = [true, false].map((asRows) => {
    const frame = new FrameWriter('json');
    for (const _ of [0, 1]) {
      if (!(asRows && writeRowsDelivery(frame, HEAD, batch, hits)))
        writeJsonDelivery(frame, HEAD, batch, hits, true);
      frame.add(Buffer.from('{"op":"beat"}'));
    }
    return frame.take();
  });
  const binary = compact[0] !== plain[0];
  const decoded = decodeFrame(binary ? compact : compact.toString());
  for (const message of decoded) delete message.rows;
  expect(decoded).toStrictEqual(parseJson(plain.toString()));
  expect(Object.keys(decoded[0].events[0])).toEqual(Object.keys(JSON.parse(texts[0])));
  return binary;
}

const number = fc.oneof(
  fc.double({ min: -1e15, max: 1e15, noNaN: true }).map(String),
  fc.constantFrom('0', '-0', '1E3', '9007199254740991', '0.1000000000000000055511151231257827', '1e-400'),
);
const other = fc.constantFrom(
  'null',
  'true',
  '"語\\u0000\\""',
  '[1, {"a": 2}]',
  '{"n":12345678901234567890}',
  '""',
);
const column = fc.tuple(fc.constantFrom('a', 'b', 'a.b', '__proto__', '7', '', '\\u0063', 'ü'), fc.boolean());

it('gives what JSON does, for events of one shape and with one that differs', () => {
  const cases = fc
    .tuple(fc.uniqueArray(column, { minLength: 1, selector: ([name]) => name }), fc.constantFrom('', ' '))
    .chain(([columns, space]) => {
      const event = fc
        .tuple(...columns.map(([, isNumber]) => (isNumber ? number : other)))
        .map(
          (values) =>
            `{${values.map((value, i) => `"${columns[i][0]}":${space}${value}`).join(`,${space}`)}${space}}`,
        );
      const edit = fc.constantFrom(
        (text) => text.replace(/}$/, ',"more":1}'),
        (text) => text.replace(':', ':  '),
        (text) => text.replace('{"', '{"x'),
        (text) => text.replace(/:\s?-?\d[^,} ]*/, ':9007199254740993'),
        (text) => text.replace(/:\s?-?\d[^,} ]*/, ':null'),
        (text) => text.replace('{', '{"a":5,'),
        () => '{}',
      );
      const regular = columns.some(([, isNumber]) => isNumber);
      return fc.tuple(
        fc.array(event, { minLength: 8, maxLength: 12 }),
        fc.constant(regular),
        edit,
        fc.nat(7),
      );
    });
  fc.assert(
    fc.property(cases, ([texts, regular, edit, row]) => {
      expect(bothForms(texts)).toBe(regular);
      bothForms(texts.with(row, edit(texts[row])));
      bothForms(texts.map(edit));
    }),
    { seed: 1, numRuns: 300 },
  );
});

it('stays with JSON for a few events, and for ids that are not small whole numbers', () => {
  const texts = new Array(8).fill('{"a":1}');
  expect([bothForms(texts), bothForms(texts.slice(1))]).toEqual([true, false]);
  for (const id of ['1', -1, 0.5, 2 ** 32])
    expect(bothForms(texts, (hit) => (hit === 5 ? id : hit))).toBe(false);
});
