/** Finds the `NaN` and `Infinity` that Python's `json` writes, in a frame that is otherwise JSON. */

import { decodeString, skipString } from '../../match/json-syntax.js';
import { type FlawPlace, NAMED_LEVELS, type Substitute } from '../../protocol/cbor-to-json.js';
import { FLAWS } from '../../protocol/values.js';

const WORDS = new Map([FLAWS.nan, FLAWS.infinity, FLAWS.minusInfinity].map((flaw) => [flaw.what[0], flaw]));
const MAX_NAME_BYTES = 1024;

/** A copy with each replaced, and padded so that a syntax error keeps its offset. Nothing else is checked. */
export function replaceNonFinite(frame: Buffer, substitute: Substitute): Buffer {
  const bytes = Buffer.from(frame);
  /** At each level: the present index, or the start and end of the present key. */
  const trail: (number | [number, number] | undefined)[] = [];
  let depth = 0;
  const place: FlawPlace = {
    get outermostIndex() {
      return typeof trail[0] === 'number' ? trail[0] : 0;
    },
    path: () =>
      trail.slice(0, depth).map((step) => {
        if (typeof step !== 'object') return String(step ?? '');
        return step[1] - step[0] > MAX_NAME_BYTES ? '…' : decodeString(bytes, ...step);
      }),
  };
  for (let at = 0; at < bytes.length; at++) {
    const character = String.fromCharCode(bytes[at]);
    const step = trail[depth - 1];
    if (character === '"') {
      const end = skipString(bytes, at);
      if (step === undefined && depth > 0 && depth <= NAMED_LEVELS) trail[depth - 1] = [at, end];
      at = end - 1;
    } else if (character === '[' || character === '{') {
      if (depth++ < NAMED_LEVELS) trail[depth - 1] = character === '[' ? 0 : undefined;
    } else if (character === ']' || character === '}') depth = Math.max(0, depth - 1);
    else if (character === ',') {
      if (step !== undefined) trail[depth - 1] = typeof step === 'number' ? step + 1 : undefined;
    } else {
      const flaw = WORDS.get(character);
      if (flaw === undefined || !spells(bytes, at, flaw.what)) continue;
      const text = substitute(flaw, place);
      for (let i = 0; i < flaw.what.length; i++) bytes[at + i] = text.charCodeAt(i) || 0x20;
      at += flaw.what.length - 1;
    }
  }
  return bytes;
}

function spells(bytes: Buffer, at: number, word: string): boolean {
  for (let i = 0; i < word.length; i++) if (bytes[at + i] !== word.charCodeAt(i)) return false;
  return true;
}
