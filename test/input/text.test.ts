import { gzipSync } from 'node:zlib';
import iconv from 'iconv-lite';
import { describe, expect, test } from 'vitest';
import { inChunks, read, readPipe, readSource } from './read.js';

const table = (place: string) => `id,place\r\na,Oslo\r\nb,${place}\r\n`;
const places = ({ events }) => events.map(({ place }) => place);

describe.each([1, 3, 65536])('encodings, in chunks of %i', (size) => {
  test.each(['Zürich', 'São João', 'Hämeenkylä €', 'Þýðing', '“Café”'])(
    '%s in Windows-1252 is read with one note, and in UTF-8 with none',
    async (place) => {
      const guessed = await read(iconv.encode(table(place), 'windows-1252'), {}, size);
      expect(places(guessed)).toEqual(['Oslo', place]);
      expect(guessed.notes).toEqual([expect.stringMatching(/^line 3: .*Windows-1252.*--encoding/)]);
      const plain = await read(table(place), {}, size);
      expect([places(plain), plain.notes]).toEqual([['Oslo', place], []]);
    },
  );

  test('the last byte may be the one that decides', async () => {
    expect(places(await read(Buffer.from('id,place\n1,Lom\xe9', 'latin1'), {}, size))).toEqual(['Lomé']);
  });

  test.each([
    ['windows-1251', 'Москва'],
    ['gbk', '北京'],
    ['shift_jis', '東京都千代田区'],
  ])('%s must be named', async (encoding, place) => {
    const bytes = iconv.encode(table(place), encoding);
    expect(await read(bytes, {}, size)).toMatchObject({
      events: [],
      fatal: expect.stringMatching(/^line 3: .*--encoding/),
    });
    expect(places(await read(bytes, { encoding }, size))).toEqual(['Oslo', place]);
  });

  test('UTF-8 mixed with Windows-1252 is refused in either order, as is a wrong --encoding', async () => {
    const [utf8, western] = ['utf-8', 'windows-1252'].map((name) => iconv.encode('c,Zürich\n', name));
    const header = Buffer.from('id,place\n');
    expect((await read(Buffer.concat([header, utf8, western]), {}, size)).fatal).toMatch(/^line 3: /);
    expect((await read(Buffer.concat([header, western, utf8]), {}, size)).fatal).toMatch(/^line 3: /);
    expect((await read(Buffer.concat([header, western]), { encoding: 'utf-8' }, size)).fatal).toMatch(
      /^line 2: /,
    );
  });
});

test('the note on a guess shows the word', async () => {
  expect((await read(iconv.encode(table('Zürich'), 'windows-1252'))).notes[0]).toContain('"Zürich"');
});

describe('gzip', () => {
  test.each([1, 65536])('holds any format and encoding, in several members (chunks of %i)', async (size) => {
    const csv = gzipSync(iconv.encode(table('Zürich'), 'utf-16le', { addBOM: true }));
    expect(places(await read(csv, {}, size))).toEqual(['Oslo', 'Zürich']);
    const json = Buffer.concat([gzipSync('{"a":1}\n'), gzipSync('{"a":2}\n')]);
    expect((await readPipe(json, size)).events).toEqual([{ a: 1 }, { a: 2 }]);
  });

  test('the extension before .gz names the format', async () => {
    const bytes = inChunks(gzipSync('place\nOslo\n'), 99);
    expect(places(await readSource({ name: 'places.CSV.gz', bytes }))).toEqual(['Oslo']);
  });

  test('a file that is cut short or damaged is refused', async () => {
    const bytes = gzipSync(table('Bern'));
    expect((await read(bytes.subarray(0, -12))).fatal).toMatch(/gzip data is cut short/);
    bytes[bytes.length - 6] ^= 1;
    expect((await read(bytes)).fatal).toMatch(/gzip data is damaged/);
  });
});
