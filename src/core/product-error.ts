/** Exactly `a * b - product`, where `product` is the rounded one (Dekker's splitting). */
export function productError(a: number, b: number, product: number): number {
  const aScaled = a * 134_217_729;
  const bScaled = b * 134_217_729;
  const aHigh = aScaled - (aScaled - a);
  const bHigh = bScaled - (bScaled - b);
  const aLow = a - aHigh;
  const bLow = b - bHigh;
  return aHigh * bHigh - product + aHigh * bLow + aLow * bHigh + aLow * bLow;
}
