/** Chunks of bytes to text, in a known encoding or in one that the bytes suggest. */

import { isAscii, isUtf8 } from 'node:buffer';
import iconv from 'iconv-lite';

export interface DecodedText {
  /** With a `fault`, the text before the first bad byte. */
  text: string;
  fault?: string;
  /** Where in `text` the first character is whose encoding was guessed. */
  guessedAt?: number;
}

/** Undefined ends the input. */
export type Decoder = (chunk: Buffer | undefined) => DecodedText;

const REPLACEMENT = '\ufffd';
const NO_BYTES = Buffer.alloc(0);
/**
 * Bytes that Western text in Windows-1252 does not have: those without a character, four beyond ASCII in a row as in
 * other scripts, and UTF-8's accents and punctuation.
 */
const NOT_WESTERN = /[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf]/;
/** How many bytes of such a sign can lie in earlier chunks. */
const SIGN_BYTES = 3;

/** iconv-lite turns a bad byte into a replacement character, which only a Unicode file can really hold. */
export function decoderFor(name: string): Decoder {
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
    return valid
      ? { text }
      : { text: text.split(REPLACEMENT, 1)[0], fault: `the text is not valid ${name.toUpperCase()}` };
  };
}

/** UTF-8 or Windows-1252. They agree on ASCII, so the first bytes beyond it decide, however late they come. */
export function guessingDecoder(): Decoder {
  let chosen: Decoder | undefined;
  let held = NO_BYTES;
  return (chunk) => {
    if (chosen) return chosen(chunk);
    const bytes = Buffer.concat([held, chunk ?? NO_BYTES]);
    if (isAscii(bytes)) return { text: bytes.toString('latin1') };
    const first = bytes.findIndex((byte) => byte >= 0x80);
    const before = bytes.toString('latin1', 0, first);
    held = bytes.subarray(first);
    const utf8 = [2, 3, 4].some((length) => isUtf8(held.subarray(0, length)));
    const mayBeCut = held.length < 4 && held.every((byte) => byte >= 0x80);
    if (!utf8 && mayBeCut && chunk) return { text: before };
    chosen = utf8 ? decoderFor('utf-8') : westernDecoder();
    const { text, fault } = chosen(held);
    return { text: before + text, fault, guessedAt: utf8 || fault ? undefined : first };
  };
}

/** Windows-1252, for as long as the text looks like it. */
function westernDecoder(): Decoder {
  let last = '';
  return (chunk = NO_BYTES) => {
    const bytes = last + chunk.toString('latin1');
    const sign = bytes.search(NOT_WESTERN);
    const end = sign < 0 ? chunk.length : Math.max(0, sign - last.length);
    last = bytes.slice(-SIGN_BYTES);
    return {
      text: iconv.decode(chunk.subarray(0, end), 'windows-1252'),
      fault: sign < 0 ? undefined : 'the text is not valid UTF-8, and does not look like Windows-1252',
    };
  };
}
