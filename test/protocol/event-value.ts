import fc from 'fast-check';

const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.constantFrom('__proto__', 'toJSON', 'hasOwnProperty', '"12345678901234567890', '\\'),
);

const largeInteger = fc
  .tuple(fc.oneof(fc.bigInt(2n ** 53n, 2n ** 64n + 9n), fc.bigInt(2n ** 64n, 2n ** 200n)), fc.boolean())
  .map(([size, negative]) => (negative ? -size : size));

/** Any value that an event may hold. */
export const eventValue = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.constantFrom(null, true, false, -0, 2 ** 32, -(2 ** 32), 2 ** 53, 1e20),
    fc.double({ noNaN: true, noDefaultInfinity: true }),
    fc.maxSafeInteger(),
    largeInteger,
    text,
    fc.array(tie('value'), { maxLength: 5 }),
    fc.array(fc.tuple(text, tie('value')), { maxLength: 5 }).map(Object.fromEntries),
  ),
})).value;
