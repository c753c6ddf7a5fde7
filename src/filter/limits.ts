/** The size of the largest filter. Past one of these, it is refused as `too_large` or `too_deep`. */
export const FILTER_LIMITS = {
  /** The text form, in characters. */
  textLength: 4 * 1024 * 1024,
  /** Levels of parentheses, or of arrays of filters. */
  nesting: 64,
  /** Boxes, once every `or`, `wrap` and geofence is multiplied out. */
  boxes: 10_000,
  /** Ranges, terms and `in` values handled while multiplying out. This bounds the time to parse. */
  conditions: 1_000_000,
  /** Different attributes in one filter. */
  attributes: 256,
  /** An attribute's name or path, in characters. */
  nameLength: 512,
  /** Values in one `in` or `nin`. */
  values: 200_000,
  /** Vertices in one geofence. */
  vertices: 100_000,
  /** The filter of a query or a view, as it travels between brokers. */
  packedBytes: 8 * 1024 * 1024,
} as const;
