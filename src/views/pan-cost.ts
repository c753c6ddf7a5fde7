/**
 * Whether a region pays, and how wide. As in PISCES, what is kept saves queries and costs updates. The unit is the
 * work of bringing one value or one event to this broker. These estimates affect speed only.
 */

/** One broker's part in a query and in a round of summaries. */
const COST_PER_BROKER = 60;
/** Of a filter's width, at each end. */
const PADDINGS = [0.15, 0.35, 0.65, 1, 1.5];
/** Pans to cross a distance grow with its first power in a straight drag, and with its square in a random walk. */
const WANDERING = 1.5;

export interface PanFigures {
  readonly brokers: number;
  /** The keys in view. */
  readonly keys: number;
  /** The view's events since the pan before. */
  readonly events: number;
  /** As `panLength` gives it. */
  readonly length: number;
  /** How many of the filter's ranges a region widens. */
  readonly ranges: number;
}

export function meshPanCost(brokers: number, keys: number): number {
  return COST_PER_BROKER * brokers + keys;
}

/** The padding that makes pans cheapest, in a region of at most `maxKeys`. Nothing if asking the mesh is cheaper. */
export function bestPadding(figures: PanFigures, maxKeys: number): number | undefined {
  const { brokers, keys, events, length, ranges } = figures;
  let best: number | undefined;
  let least = meshPanCost(brokers, keys) + events;
  for (const padding of PADDINGS) {
    const growth = (1 + 2 * padding) ** ranges;
    if (padding < length || keys * growth > maxKeys) continue;
    const pans = 1 + (padding / length) ** WANDERING;
    const cost = meshPanCost(brokers, keys * growth) / pans + events * growth;
    if (cost < least) [best, least] = [padding, cost];
  }
  return best;
}
