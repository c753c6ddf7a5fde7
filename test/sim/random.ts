import type { Random } from '../../src/core/clock.js';

/** A repeatable random source: a counter passed through a bit mixer. */
export function seeded(seed: number): Random {
  let counter = mix(mix(seed) ^ Math.floor(seed / 2 ** 32));
  const next = () => {
    counter = (counter + 0x9e3779b9) | 0;
    return mix(counter);
  };
  return () => (next() * 2 ** 21 + (next() >>> 11)) / 2 ** 53;
}

function mix(value: number): number {
  let bits = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
  return (bits ^ (bits >>> 16)) >>> 0;
}
