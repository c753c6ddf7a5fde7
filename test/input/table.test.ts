import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import iconv from 'iconv-lite';
import { describe, expect, test } from 'vitest';
import { eventsAfterEachChunk, read, readFile, readPipe } from './read.js';

const CLEAN =
  'id,place,zip,mag,felt\na,São Tomé,10001,2.5,true\nb,Zürich,00501,-1234.25,false\nc,Oslo,02134,,true\n';
const EVENTS = [
  { id: 'a', place: 'São Tomé', zip: '10001', mag: 2.5, felt: true },
  { id: 'b', place: 'Zürich', zip: '00501', mag: -1234.25, felt: false },
  { id: 'c', place: 'Oslo', zip: '02134', felt: true },
];
const SEMICOLONS = CLEAN.replaceAll(',', ';');
const column = async (text, options?) => (await read(text, options)).events.map((event) => event.v);

describe('a table as people save it', () => {
  test.each([
    ['clean', CLEAN],
    ['a byte-order mark', `\ufeff${CLEAN}`],
    ['UTF-16 with tabs', iconv.encode(CLEAN.replaceAll(',', '\t'), 'utf-16le', { addBOM: true })],
    ['big-endian UTF-16 with no mark', iconv.encode(CLEAN, 'utf-16be')],
    ['UTF-32', iconv.encode(CLEAN, 'utf-32le', { addBOM: true })],
    ['Windows line ends', CLEAN.replaceAll('\n', '\r\n')],
    ['old Mac line ends, and none at the end', CLEAN.trim().replaceAll('\n', '\r')],
    ['bars', CLEAN.replaceAll(',', '|')],
    ['decimal commas', SEMICOLONS.replaceAll('.', ',')],
    ['thousands points', SEMICOLONS.replaceAll('.', ',').replace('1234', '1.234')],
    ['thousands spaces and a typographic minus', CLEAN.replace('-1234', '−1\u00a0234')],
    ['thousands commas', CLEAN.replace('-1234.25', '"-1,234.25"')],
    ['quotes and spaces', CLEAN.replace(/[^,\n]+/g, ' "$&" ')],
    ['a title', `Quakes, by place\n\n${CLEAN}`],
    ['a padded title', `Quakes,,,,\n,,,,\n${CLEAN}`],
    ['export details', `Exported by,me,today\nRows,3\n\n${CLEAN}`],
    ['a hint for Excel', `sep=;\n${SEMICOLONS}`],
    ['empty rows and an empty column', `${CLEAN.replaceAll('\n', ',\n  \n')},,,,,\n`],
    ['a repeated header', CLEAN.replace('\nc,', '\n\ufeffid,place,zip,mag,felt\nc,')],
    ['capital booleans', CLEAN.replace(/true|false/g, (word) => word.toUpperCase())],
  ])('%s', async (_, content) => {
    expect(await read(content)).toMatchObject({ events: EVENTS, bad: [], fatal: undefined });
    expect((await read(content, {}, 3)).events).toEqual(EVENTS);
  });

  test('real postal codes keep their zeros, and their coordinates are numbers', async () => {
    const path = 'node_modules/vega-datasets/data/zipcodes.csv';
    const rows = readFileSync(path, 'utf8').trim().split(/\r?\n/).slice(1);
    const { events } = await readFile(path);
    expect(events.map((e) => [e.zip_code, e.latitude]).join()).toBe(
      rows.map((row) => [row.split(',')[0], Number(row.split(',')[1])]).join(),
    );
    expect(events.at(-1)).toMatchObject({ zip_code: '99950', latitude: expect.any(Number) });
  });

  test('any text survives quoting, with the right lines, however the bytes are cut', async () => {
    const text = fc.string({ unit: fc.constantFrom(...'",;\t\n aé😀') }).map((s) => `x${s}x`);
    const quote = (cell) => `"${cell.replaceAll('"', '""')}"`;
    await fc.assert(
      fc.asyncProperty(
        fc.array(fc.record({ a: text, n: fc.integer(), b: text }), { minLength: 1 }),
        fc.constantFrom(',', ';', '\t'),
        fc.integer({ min: 1, max: 99 }),
        async (events, delimiter, size) => {
          const rows = [['a', 'n', 'b'], ...events.map(({ a, n, b }) => [quote(a), n, quote(b)])].map(
            (row) => `${row.join(delimiter)}\n`,
          );
          const result = await readPipe(rows.join(''), size);
          expect(result.events).toEqual(events);
          expect(result.lines).toEqual(
            events.map(
              (_, i) =>
                rows
                  .slice(0, i + 1)
                  .join('')
                  .split('\n').length,
            ),
          );
        },
      ),
      { seed: 3, numRuns: 60, endOnFailure: true },
    );
  });

  test('a row of a live pipe comes out as soon as its line ends', async () => {
    expect(await eventsAfterEachChunk(['a,b\n', '1,"x"\n', '2,"y\n', 'z"\n', '3,w\r'])).toEqual([
      0, 1, 1, 2, 3,
    ]);
    expect(await eventsAfterEachChunk(['temp\n', '21.5\n', '22\n'])).toEqual([0, 1, 2]);
  });

  test('columns with no name or an awkward one are kept', async () => {
    const { events } = await read(',__proto__,2020\n0,x,5\n');
    expect(JSON.stringify(events)).toBe('[{"2020":5,"column_1":0,"__proto__":"x"}]');
  });
});

describe('values', () => {
  test('large integers keep every digit, and telephone numbers their plus', async () => {
    expect(await column('k,v\na,9007199254740993\nb,1e3\n')).toEqual([9007199254740993n, 1000]);
    expect(await column('k,v\na,+4915112345\n')).toEqual(['+4915112345']);
  });

  test('a column that is mostly text is all text, with a note', async () => {
    const { events, notes } = await read('k,v\na,Alien\nb,1941\nc,NA\nd,Up\n');
    expect(events.map((event) => event.v)).toEqual(['Alien', '1941', 'NA', 'Up']);
    expect(notes).toEqual([expect.stringMatching(/^line 3: "1941".*--number v/)]);
  });

  test('a marker among numbers is no value, with a note', async () => {
    const { events, notes } = await readPipe('k,v\na,NA\nb,2\nc,#DIV/0!\nd,-inf\n', 1);
    expect(events).toEqual([{ k: 'a' }, { k: 'b', v: 2 }, { k: 'c' }, { k: 'd' }]);
    expect(notes).toEqual([expect.stringMatching(/^line 2: "NA".*no value/)]);
  });

  test('the decimal mark comes from the column, or else from the other columns', async () => {
    expect(await column('k;v\na;1.234\nb;0,5\n')).toEqual([1234, 0.5]);
    expect(await column('k;v\na;1.234\nb;0.5\n')).toEqual([1.234, 0.5]);
    expect(await column('k,v\n0.5,"1,234"\n')).toEqual([1234]);
    expect(await column('k,v\na,1.234\n')).toEqual([1.234]);
    expect(await column('v\n1,5\n2,25\n')).toEqual([1.5, 2.25]);
  });

  test('local dates stay text with a note, until their order is given', async () => {
    const text = 'k,v\na,01/02/2024\nb,3/4/2024 1:05 PM\n';
    expect((await read(text)).notes).toEqual([expect.stringContaining('--dates')]);
    expect(await column(text, { dates: 'dmy' })).toEqual(['2024-02-01', '2024-04-03T13:05:00']);
    expect(await column(text, { dates: 'mdy' })).toEqual(['2024-01-02', '2024-03-04T13:05:00']);
    expect((await read('k,v\na,30.02.2024\n', { dates: 'dmy' })).fatal).toMatch(/^line 2: .*not a date/);
  });

  test.each([
    ['2026-01-05 10:00:00 +0100', 0],
    ['20260105T100000Z', 0],
    ['2026-01-05 10:00:00 CET', 1],
    ['05/01/2026 10:00 +0100', 1],
    ['Mon, 05 Jan 2026 10:00:00 GMT', 1],
  ])('the time %s stays text, with a note if filters miss it', async (v, count) => {
    const { events, notes } = await read(`k,v\na,"${v}"\n`);
    expect([events, notes.length]).toEqual([[{ k: 'a', v }], count]);
  });

  test("a spreadsheet's serial date stays a number, with a note", async () => {
    expect(await read('k,date\na,43138\n-,-\n')).toMatchObject({
      events: [{ date: 43138 }, { k: '-' }],
      notes: [expect.stringContaining("spreadsheet's date"), expect.stringContaining('no value')],
    });
  });

  test('a row with no values is no event', async () => {
    expect((await read('u,v\n-,-\n1,2\n')).events).toEqual([{ u: 1, v: 2 }]);
  });

  test('a quote inside a cell is text', async () => {
    expect(await column('k\tv\na\t5" pipe\nb\t"Up" and away\nc\t7"\n')).toEqual([
      '5" pipe',
      '"Up" and away',
      '7"',
    ]);
  });
});

describe('ids', () => {
  test.each([
    [['1E10', '10E9', '7']],
    [['1.1', '1.10']],
    [['1 000', '1000']],
    [['1E400', '2']],
    [['1', '2', 'depot']],
    [['true', 'TRUE']],
  ])('the keys %j are read as written', async (keys) => {
    const text = `k,v\n${keys.map((key) => `a,${key}\n`).join('')}`;
    expect(await column(text, { key: 'v' })).toEqual(keys);
  });

  test('keys that numbers spell alike are numbers, as are those that are declared so', async () => {
    expect(await column('k,v\na,7\nb,-1.5\nc,9007199254740993\n', { key: 'v' })).toEqual([
      7,
      -1.5,
      9007199254740993n,
    ]);
    expect(await column('k,v\na,7.0\n', { key: 'v', number: ['v'] })).toEqual([7]);
  });

  test('a key that a pipe brings after numbers is read as written too', async () => {
    const { events, notes } = await readPipe('k,v\na,7\nb,1E10\nc,007\nd,A02\n', 4, { key: 'v' });
    expect(events.map(({ v }) => v)).toEqual([7, '1E10', '007', 'A02']);
    expect(notes).toEqual([expect.stringMatching(/^line 3: "1E10".*--text v/)]);
  });

  test.each([
    ['A02', {}],
    ['12b', {}],
    ['VAN-3', { key: 'id' }],
    ['depot', { text: ['id'] }],
  ])('a column with 101, 102 and %s is text, and so is one that refers to it', async (id, options) => {
    const result = await read(`id,v,speed\n101,,50\n102,101,101\n${id},102,70\n`, options);
    expect(result.events).toEqual([
      { id: '101', speed: 50 },
      { id: '102', v: '101', speed: 101 },
      { id, v: '102', speed: 70 },
    ]);
    expect(result.notes).toContainEqual(expect.stringMatching(/"v" stays text, like the ids in column "id"/));
  });

  test('a reference to a key such as 1E10 is read as written', async () => {
    expect(await column('id,v\n1E10,10E9\n10E9,1E10\n', { key: 'id' })).toEqual(['10E9', '1E10']);
  });

  test('among ids that count from 1, only its name makes a column a reference', async () => {
    const { events, notes } = await read('id,towedBy,seats\n1,2,2\n2,3,3\n3,9,2\nA4,1,3\n');
    expect(events[0]).toEqual({ id: '1', towedBy: '2', seats: 2 });
    expect(notes).toContainEqual(expect.stringMatching(/is a number; if it refers to .*--text seats/));
  });

  test.each(['1\nb,2\nc,3km', '1.5\nb,2\nc,A3'])('a slip among amounts is no id: %j', async (rows) => {
    expect((await read(`k,v\na,${rows}\n`)).fatal).toMatch(/^line 4: .*is not a number/);
  });
});

describe('a doubt stops the file before its first event, and the flag that it names settles it', () => {
  test.each([
    ['k;v\na;7\nb;1.234\n', /^line 3: .*1\.234 \(--decimal point\) or 1234/, { decimal: 'comma' }, [7, 1234]],
    ['k,v\na,"1,234"\n', /^line 2: .*--decimal/, { decimal: 'point' }, [1234]],
    ['k,v\na,1\nb,2\nc,about 3\n', /^line 4: "about 3".*--text v/, { text: ['v'] }, ['1', '2', 'about 3']],
    ['k,v\n,km\na,1\nb,2\n', /^line 2: "km"/, { skipBadRows: true }, [1, 2]],
    ['k;v\na;0,5\nb;0.5\n', /^line 2: .*decimal point/, { text: ['v'] }, ['0,5', '0.5']],
    ['a,1.5\nb,2\n', /^line 1: .*--columns/, { columns: ['k', 'v'] }, [1.5, 2]],
    ['v,10\na,1\n', /--header-line 1/, { headerLine: 1 }, ['a']],
    ['v,v\n1,2\n', /two columns are named "v"/, { headerLine: 1, columns: ['k', 'v'] }, [2]],
    ['j,k;v\na,b;c\n', /--delimiter/, { delimiter: ';' }, ['c']],
    ['v\nhello\n', /--format csv/, { format: 'csv' }, ['hello']],
  ])('%j', async (text, message, options, values) => {
    expect(await read(text)).toMatchObject({ events: [], fatal: expect.stringMatching(message) });
    expect(await column(text, options)).toEqual(values);
  });

  test.each([
    ['// quakes\n{"a":1,"b":2}\n{"a":3,"b":4}\n', /neither a table nor JSON/],
    [Buffer.from('504b030414000600', 'hex'), /workbook/],
    [Buffer.from('28b52ffd04580000', 'hex'), /unzstd/],
  ])('what is no table is not read as one', async (content, message) => {
    expect(await read(content)).toMatchObject({ events: [], fatal: expect.stringMatching(message) });
  });

  test('a flag that names no column is refused', async () => {
    expect((await read(CLEAN, { text: ['Zip'] })).fatal).toMatch(/no column is named "Zip"; there are "id"/);
  });
});

describe('bad rows', () => {
  test('each is named by line, and the rest are read', async () => {
    const { events, bad } = await read('k,v\na,1\nb\n\nc,2,3\nd,"4\ne,5\nf,6\n');
    expect(events.map((event) => event.k)).toEqual(['a', 'e', 'f']);
    expect(bad).toEqual(
      [/^line 3: .*1 cell,/, /^line 5: .*3 cells/, /^line 6: .*quote/].map((m) => expect.stringMatching(m)),
    );
  });

  test('a code that a pipe brings after numbers is refused, not stripped of its zero', async () => {
    const text = 'k,v\na,10001\nb,00501\n';
    expect((await readPipe(text, 4)).bad).toEqual([
      expect.stringMatching(/^line 3: .*--text v or --number v/),
    ]);
    expect((await readPipe(text, 4, { number: ['v'] })).events[1].v).toBe(501);
  });

  test('a row of totals is one, unless the column is declared or holds the word again', async () => {
    const text = 'k,v\na,1\nb,2\nTotal,3\n';
    expect((await read(text)).bad).toEqual([expect.stringMatching(/^line 4: .*totals.*--text k/)]);
    expect(await column(text, { text: ['k'] })).toEqual([1, 2, 3]);
    expect(await column(`${text}Total,4\n`)).toEqual([1, 2, 3, 4]);
  });

  test('a quote left open is refused at the limit', async () => {
    const { fatal } = await readPipe(`k,v\na,1\nb,"${'row\n'.repeat(1_100_000)}`, 65536);
    expect(fatal).toMatch(/^line 3: .*quote left open/);
  });
});
