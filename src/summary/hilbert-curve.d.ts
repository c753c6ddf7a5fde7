declare module 'hilbert-curve' {
  /** The place of a cell along the curve through a square grid of side 2^order. It alters `point`. */
  export function pointToIndex(point: { x: number; y: number }, order: number): number;
}
