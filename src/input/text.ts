/** Bytes to text: it finds the compression and the encoding, and evens out line endings. */

import iconv from 'iconv-lite';
import { decoderFor, guessingDecoder } from './decoders.js';
import { gunzipped, gzipFault } from './gzip.js';
import { lookAhead } from './look-ahead.js';
import { countNewlines, excerpt, InputError, type Note } from './reading.js';

/** By the first bytes in hex: a byte-order mark, or else the zero bytes that UTF-16 gives ASCII. */
const MARKS: readonly [RegExp, string][] = [
  [/^efbbbf/, 'utf-8'],
  [/^fffe0000/, 'utf-32le'],
  [/^0000feff/, 'utf-32be'],
  [/^(fffe|..00..00)/, 'utf-16le'],
  [/^(feff|00..00)/, 'utf-16be'],
];

const NOT_TEXT: readonly [RegExp, string][] = [
  [/^425a683.31415926/, 'the input is compressed with bzip2; pipe it through bunzip2 -c'],
  [/^fd377a585a00/, 'the input is compressed with xz; pipe it through unxz -c'],
  [/^28b52ffd/, 'the input is compressed with Zstandard; pipe it through unzstd -c'],
  [/^504b0304/, 'the input is a workbook or a zip archive; save or extract it as CSV'],
  [/^d0cf11e0/, 'the input is an Excel workbook; save it as CSV'],
  [/^5041523115/, 'the input is Parquet; export it as CSV or JSON lines'],
];

const MARK_BYTES = 4;
const XML_ENCODING = /^<\?xml[^>]*\sencoding=["']((?!utf)[\w-]+)/i;
const XML_DECLARATION_BYTES = 128;

export function isEncoding(name: string): boolean {
  return iconv.encodingExists(name);
}

/** Decodes a stream, with every line ending as `\n`. A byte-order mark wins over `encoding`. */
export async function* decodeText(
  bytes: AsyncIterable<Buffer>,
  encoding: string | undefined,
  note: Note,
): AsyncGenerator<string> {
  let line = 1;
  try {
    const { head, all } = await lookAhead(gunzipped(bytes), (chunks) => showsEncoding(Buffer.concat(chunks)));
    const name = encodingOf(Buffer.concat(head), encoding);
    const decode = name === undefined ? guessingDecoder() : decoderFor(name);
    let afterReturn = false;
    // A CR ends its line at once, so an LF that follows in the next chunk is dropped.
    const evened = (text: string): string =>
      (afterReturn && text[0] === '\n' ? text.slice(1) : text).replace(/\r\n?/g, '\n');
    for await (const chunk of thenEnd(all)) {
      const { text, fault, guessedAt } = decode(chunk);
      if (guessedAt !== undefined) {
        const place = line + countNewlines(evened(text.slice(0, guessedAt)));
        const word = excerpt(wordAt(text, guessedAt));
        note(
          `line ${place}: the text is not UTF-8, and is read as Windows-1252; if ${word} is wrong, see --encoding`,
        );
      }
      const lines = evened(text);
      if (text) afterReturn = text.endsWith('\r');
      line += countNewlines(lines);
      if (lines) yield lines;
      if (fault)
        throw new InputError(
          line,
          `${fault}; name the file's encoding, such as --encoding windows-1251 or shift_jis`,
        );
    }
  } catch (error) {
    const fault = gzipFault(error);
    throw fault === undefined ? error : new InputError(line, fault);
  }
}

function showsEncoding(start: Buffer): boolean {
  if (start.toString('latin1', 0, 2) === '<?')
    return start.includes('>') || start.length >= XML_DECLARATION_BYTES;
  return start.length >= MARK_BYTES || start.includes('}');
}

/** Undefined where neither the input nor the user names one. */
function encodingOf(start: Buffer, given: string | undefined): string | undefined {
  const hex = start.toString('hex', 0, 8);
  const refusal = NOT_TEXT.find(([mark]) => mark.test(hex));
  if (refusal) throw new InputError(1, refusal[1]);
  const declared = XML_ENCODING.exec(start.toString('latin1', 0, XML_DECLARATION_BYTES))?.[1];
  return (
    MARKS.find(([mark]) => mark.test(hex))?.[1] ??
    given ??
    (declared && isEncoding(declared) ? declared : undefined)
  );
}

function wordAt(text: string, at: number): string {
  const before = /\w*$/.exec(text.slice(Math.max(0, at - 20), at));
  return `${before?.[0]}${/^.[\p{L}\d]*/u.exec(text.slice(at))?.[0]}`;
}

async function* thenEnd(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer | undefined> {
  yield* chunks;
  yield undefined;
}
