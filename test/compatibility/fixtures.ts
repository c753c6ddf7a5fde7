/** Reads and writes the released commit's fixtures, as JSON in which a long integer keeps every digit. */

import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

export function fixturePath(name) {
  return fileURLToPath(new URL(`../fixtures/06d38f0/${name}`, import.meta.url));
}

export function readFixture(name) {
  return parseJson(readFileSync(fixturePath(name), 'utf8'));
}

export function writeFixture(name, value) {
  writeFileSync(fixturePath(name), `${layOut(value, '')}\n`);
}

/** Integers beyond 2^53 become `bigint`. */
export function parseJson(text) {
  const marked = text.replace(/"(?:[^"\\]|\\.)*"|-?\d[\d.eE+-]*/g, (token) =>
    /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token)) ? `{"$bigint":"${token}"}` : token,
  );
  return JSON.parse(marked, (_key, value) => (value?.$bigint ? BigInt(value.$bigint) : value));
}

export function stringifyJson(value) {
  const text = JSON.stringify(value, (_key, each) =>
    typeof each === 'bigint' ? { $bigint: `${each}` } : each,
  );
  return text.replace(/\{"\$bigint":"(-?\d+)"\}/g, '$1');
}

/** Whatever is short stays on one line. */
function layOut(value, indent) {
  const line = stringifyJson(value);
  if (line.length <= 200 || typeof value !== 'object') return line;
  const inner = `${indent} `;
  const isList = Array.isArray(value);
  const rows = Object.entries(value)
    .filter(([, each]) => each !== undefined)
    .map(([key, each]) => `${inner}${isList ? '' : `${JSON.stringify(key)}: `}${layOut(each, inner)}`);
  return `${isList ? '[' : '{'}\n${rows.join(',\n')}\n${indent}${isList ? ']' : '}'}`;
}
