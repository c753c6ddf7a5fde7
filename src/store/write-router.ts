import { allOf, listFor } from '../core/collect.js';
import { hashText } from '../core/hash.js';
import type { MeshContext } from '../overlay/context.js';
import type { Peer } from '../overlay/peer.js';
import { bucketOf, hashKey, type Placement } from './placement.js';
import {
  type PackedWrite,
  packWrite,
  pickWrite,
  unpackWrite,
  type Write,
  type WriteOutcome,
} from './write.js';

interface WriteRequest {
  t: 'write';
  writes: PackedWrite[];
}

type Apply = (writes: readonly Write[], done: (outcome: WriteOutcome) => void) => void;

/** Routes writes greedily to their keys' owners. Each hop splits them by next hop, and answers for all that it got. */
export class WriteRouter {
  constructor(
    private readonly context: MeshContext,
    private readonly placement: () => Placement,
    private readonly apply: Apply,
  ) {
    context.mesh.serve<WriteRequest, WriteOutcome>('write', (request, _from, reply) => {
      this.route(request.writes.map(unpackWrite), reply);
    });
  }

  /** All that concerns one key travels together, so it keeps its order. */
  route(writes: readonly Write[], done: (outcome: WriteOutcome) => void): void {
    const { mesh, timers } = this.context;
    const placement = this.placement();
    if (placement.neighbors.length === 0) {
      this.apply(writes, done);
      return;
    }
    const byHop = new Map<Peer | undefined, Write[]>();
    for (const write of writes) {
      const streamHash = hashText(write.stream);
      const rows = new Map<Peer | undefined, number[]>();
      write.keys.forEach((key, row) => {
        listFor(rows, placement.nextOf(bucketOf(hashKey(streamHash, key)))).push(row);
      });
      for (const [next, picked] of rows) listFor(byHop, next).push(pickWrite(write, picked));
    }
    const finish = allOf<WriteOutcome>(byHop.size, 'done', done);
    for (const [next, part] of byHop) {
      if (next === undefined) continue;
      const request: WriteRequest = { t: 'write', writes: part.map(packWrite) };
      mesh.call<WriteOutcome>(next, request, timers.query, (outcome) =>
        finish(('answer' in outcome && outcome.answer) || 'retry'),
      );
    }
    const own = byHop.get(undefined);
    if (own !== undefined) this.apply(own, finish);
  }
}
