import { allOf, listFor } from '../core/collect.js';
import { hashText } from '../core/hash.js';
import { RecentMap } from '../core/recent-map.js';
import type { MeshContext } from '../overlay/context.js';
import type { Routes } from '../roster/routes.js';
import { bucketOf, hashKey, type Placement } from './placement.js';
import {
  type PackedWrite,
  packWrite,
  pickWrite,
  unpackWrite,
  type Write,
  type WriteOutcome,
} from './write.js';

/** Chains whose progress an owner remembers. The next part of one that it has forgotten is sent again. */
const REMEMBERED_CHAINS = 10_000;

interface WriteRequest {
  t: 'write';
  /** The digest of the roster by which the receiver owns these keys. */
  roster: number;
  writes: PackedWrite[];
  /** A chain's id, and how many of its parts this owner must have applied. */
  follows?: [chain: string, parts: number];
}

/** Returns whether it has applied the writes. They are `done` later. */
type Apply = (writes: readonly Write[], done: (outcome: WriteOutcome) => void) => boolean;

/**
 * Rounds of writes that are in flight together. An owner applies its part of one only if it has applied its parts of
 * all before, so none can overtake another that is lost or refused.
 */
export interface RoundChain {
  readonly first: Write;
  /** It may take another round. */
  open: boolean;
  placement: Placement | undefined;
  /** By the owner's place in that placement. */
  readonly partsSent: number[];
}

/** Splits writes by their keys' owners, and sends each its part. An owner with another roster has them sent again. */
export class WriteRouter {
  private readonly partsApplied = new RecentMap<string, number>(REMEMBERED_CHAINS);

  constructor(
    private readonly context: MeshContext,
    private readonly routes: Pick<Routes, 'call'>,
    private readonly placement: () => Placement,
    private readonly apply: Apply,
  ) {
    context.mesh.serve<WriteRequest, WriteOutcome>('write', ({ roster, writes, follows }, _from, reply) => {
      const [id, parts = 0] = follows ?? [];
      const inTurn = id === undefined || parts === (this.partsApplied.get(id) ?? 0);
      if (roster !== placement().digest || !inTurn) reply('retry');
      else if (apply(writes.map(unpackWrite), reply) && id !== undefined)
        this.partsApplied.set(id, parts + 1);
    });
  }

  /** Whether another round can be routed in this chain now. */
  mayExtend({ open, placement }: RoundChain): boolean {
    return open && placement === this.placement();
  }

  /** All that concerns one key travels together, so it keeps its order. */
  route(writes: readonly Write[], done: (outcome: WriteOutcome) => void, chain?: RoundChain): void {
    const { timers } = this.context;
    const placement = this.placement();
    const { owners, digest } = placement;
    if (owners.length === 0) {
      done('retry');
      return;
    }
    if (chain !== undefined) chain.placement = placement;
    const parts = owners.length === 1 ? new Map([[0, writes]]) : split(writes, placement);
    const finish = allOf<WriteOutcome>(parts.size, 'done', done);
    let own: readonly Write[] | undefined;
    for (const [index, part] of parts) {
      if (index === placement.own) own = part;
      else {
        const request: WriteRequest = { t: 'write', roster: digest, writes: part.map(packWrite) };
        if (chain !== undefined) {
          const { first, partsSent } = chain;
          request.follows = [`${first.publisher} ${first.stamp}`, partsSent[index] ?? 0];
          partsSent[index] = request.follows[1] + 1;
        }
        this.routes.call<WriteOutcome>(owners[index], request, timers.query, (outcome) =>
          finish(('answer' in outcome && outcome.answer) || 'retry'),
        );
      }
    }
    if (own !== undefined && !this.apply(own, finish) && chain !== undefined) chain.open = false;
  }
}

/** By the owner's place in the placement. */
function split(writes: readonly Write[], placement: Placement): Map<number, readonly Write[]> {
  const parts = new Map<number, Write[]>();
  for (const write of writes) {
    const { keys } = write;
    const streamHash = hashText(write.stream);
    const rows = new Map<number, number[]>();
    for (let row = 0; row < keys.length; row++)
      listFor(rows, placement.indexOf(bucketOf(hashKey(streamHash, keys[row])))).push(row);
    for (const [index, picked] of rows) listFor(parts, index).push(pickWrite(write, picked));
  }
  return parts;
}
