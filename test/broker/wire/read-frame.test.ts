import { encode } from 'cbor-x';
import { describe, expect, it } from 'vitest';
import { readFrame } from '../../../src/broker/wire/read-frame.js';
import { DEFAULT_LIMITS } from '../../../src/protocol/limits.js';

function read(frame: string | Buffer) {
  const binary = typeof frame !== 'string';
  return readFrame(Buffer.from(frame), binary, binary ? 'cbor' : 'json', DEFAULT_LIMITS, () => []);
}

const outcomes = (frame: string | Buffer) =>
  read(frame).map(({ fields, error, events }) => [fields.id, error?.code ?? events?.text(0), error?.message]);

describe("JSON with Python's words for numbers", () => {
  it.each(['NaN', 'Infinity', '-Infinity'])('refuses only the message with %s, by its id', (word) => {
    const good = '{"id": 1, "events": [{"note": "NaN, \\"Infinity\\" [{"}]}';
    const bad = `{"events": [{"a": 1}, {"a": "x", "gps": {"alt": [0, ${word}]}, "b": NaN}], "id": 2}`;
    expect(outcomes(`[${good}, ${bad}, {"id": 3, "filter": {"n": [4, ${word}]}}]`)).toEqual([
      [1, '{"note": "NaN, \\"Infinity\\" [{"}', undefined],
      [2, 'bad_event', expect.stringContaining(`"gps.alt.1" in the event at index 1 is ${word}, which`)],
      [3, 'bad_filter', expect.stringMatching(/^The field "filter.n.1" is .* Send null/)],
    ]);
  });

  it('keeps the offset of another fault', () => {
    expect(() => read('{"a":-Infinity,"b":NaNa}')).toThrow("unexpected 'a' at offset 22");
  });

  it('takes any number of them in one message, and a limited number of such messages', () => {
    expect(outcomes(`{"id":1,"events":[{"a":[${'NaN,'.repeat(70_000)}0]}]}`)[0][1]).toBe('bad_event');
    expect(() => read(`[${'{"ttl":NaN},'.repeat(70_000)}{}]`)).toThrow('more than 65536 values');
  });
});

describe('CBOR', () => {
  const broken = (message: object) =>
    Buffer.from(encode(message).toString('latin1').replace('~', '\xfc'), 'latin1');

  it.each([
    [{ a: Number.NaN }, '"a" in the event at index 0 is NaN'],
    [{ a: { b: -Infinity } }, '"a.b" in the event at index 0 is -Infinity'],
    [{ a: Buffer.of(1) }, 'base64'],
    [{ a: [undefined] }, '"a.0" in the event at index 0 is undefined'],
    [{ a: /x/ }, 'CBOR tag 27'],
    [{ city: 'Z~rich' }, '"city" in the event at index 0 is text that is not UTF-8'],
    [{ 'Z~rich': 1 }, 'not UTF-8'],
  ])('refuses only the message with %o, by its id', (event, cause) => {
    expect(
      outcomes(
        broken([
          { events: [event], id: 1 },
          { id: 2, events: [{ a: 1, b: undefined }] },
        ]),
      ),
    ).toEqual([
      [1, 'bad_event', expect.stringContaining(cause)],
      [2, '{"a":1}', undefined],
    ]);
  });

  it('refuses a stream whose name is not UTF-8', () => {
    expect(outcomes(broken({ id: 1, stream: 'Z~rich' }))).toEqual([
      [1, 'bad_message', expect.stringContaining('"stream" is text that is not UTF-8')],
    ]);
  });

  it('keeps an infinite bound and a long key, and passes over bytes in a field that is not read', () => {
    const fields = { filter: { n: [-Infinity, Infinity] }, keys: [2n ** 60n + 1n] };
    const [message] = read(encode({ ...fields, trace: Buffer.of(1) }));
    expect([message.error, message.fields]).toMatchObject([undefined, fields]);
  });
});
