/** Bytes to text: the one place that knows about encodings and line endings. */

import iconv from 'iconv-lite';
import { lookAhead } from './look-ahead.js';
import { countNewlines, InputError } from './reading.js';

/** By the first bytes in hex: a byte-order mark, or else the zero bytes that UTF-16 gives ASCII. */
const MARKS: readonly [RegExp, string][] = [
  [/^efbbbf/, 'utf-8'],
  [/^fffe0000/, 'utf-32le'],
  [/^0000feff/, 'utf-32be'],
  [/^(fffe|..00..00)/, 'utf-16le'],
  [/^(feff|00..00)/, 'utf-16be'],
];

const NOT_TEXT: readonly [RegExp, string][] = [
  [/^1f8b/, 'the input is compressed with gzip; pipe it through gunzip -c'],
  [/^504b0304/, 'the input is a workbook or a zip archive; save or extract it as CSV'],
  [/^d0cf11e0/, 'the input is an Excel workbook; save it as CSV'],
  [/^5041523115/, 'the input is Parquet; export it as CSV or JSON lines'],
];

const MARK_BYTES = 4;
const REPLACEMENT = '\ufffd';

/** The text of a chunk. Where `valid` is false, it is the text before the first bad byte. */
type Decoder = (chunk: Buffer | undefined) => { text: string; valid: boolean };

export function isEncoding(name: string): boolean {
  return iconv.encodingExists(name);
}

/**
 * Decodes a stream, with every line ending as `\n`. A byte-order mark wins over `encoding`. Code
 * pages cannot be told apart by their bytes, so anything unmarked must be valid UTF-8 or be named.
 */
export async function* decodeText(bytes: AsyncIterable<Buffer>, encoding = 'utf-8'): AsyncGenerator<string> {
  const { head, all } = await lookAhead(bytes, (chunks) => {
    const start = Buffer.concat(chunks);
    return start.length >= MARK_BYTES || start.includes('}');
  });
  const start = Buffer.concat(head).toString('hex', 0, 8);
  const refusal = NOT_TEXT.find(([mark]) => mark.test(start));
  if (refusal) throw new InputError(1, refusal[1]);
  const name = MARKS.find(([mark]) => mark.test(start))?.[1] ?? encoding;
  const decode = decoderFor(name);

  let line = 1;
  let afterReturn = false;
  for await (const chunk of thenEnd(all)) {
    const { text, valid } = decode(chunk);
    // A CR ends its line at once, so an LF that follows in the next chunk is dropped.
    const lines = (afterReturn && text[0] === '\n' ? text.slice(1) : text).replace(/\r\n?/g, '\n');
    if (text) afterReturn = text.endsWith('\r');
    line += countNewlines(lines);
    if (lines) yield lines;
    if (!valid) {
      throw new InputError(
        line,
        `the text is not valid ${name.toUpperCase()}; name the file's encoding, such as --encoding windows-1252`,
      );
    }
  }
}

async function* thenEnd(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer | undefined> {
  yield* chunks;
  yield undefined;
}

/** iconv-lite turns a bad byte into a replacement character, which only a Unicode file can really hold. */
function decoderFor(name: string): Decoder {
  const decoder = iconv.getDecoder(name as iconv.Encoding);
  const canHoldReplacement = /^(utf|ucs)/i.test(name);
  // For UTF-8, a strict decoder tells the two apart.
  const strict = /^utf-?8$/i.test(name) ? new TextDecoder('utf-8', { fatal: true }) : undefined;
  return (chunk) => {
    const text = (chunk ? decoder.write(chunk) : decoder.end()) ?? '';
    let valid = canHoldReplacement || !text.includes(REPLACEMENT);
    try {
      strict?.decode(chunk, { stream: chunk !== undefined });
    } catch {
      valid = false;
    }
    return { text: valid ? text : text.split(REPLACEMENT, 1)[0], valid };
  };
}
