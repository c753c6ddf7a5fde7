import { allOf, listFor } from '../core/collect.js';
import { hashText } from '../core/hash.js';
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

interface WriteRequest {
  t: 'write';
  /** The digest of the roster by which the receiver owns these keys. */
  roster: number;
  writes: PackedWrite[];
}

type Apply = (writes: readonly Write[], done: (outcome: WriteOutcome) => void) => void;

/** Splits writes by their keys' owners, and sends each its part. An owner with another roster has them sent again. */
export class WriteRouter {
  constructor(
    private readonly context: MeshContext,
    private readonly routes: Pick<Routes, 'call'>,
    private readonly placement: () => Placement,
    private readonly apply: Apply,
  ) {
    context.mesh.serve<WriteRequest, WriteOutcome>('write', ({ roster, writes }, _from, reply) => {
      if (roster === placement().digest) apply(writes.map(unpackWrite), reply);
      else reply('retry');
    });
  }

  /** All that concerns one key travels together, so it keeps its order. */
  route(writes: readonly Write[], done: (outcome: WriteOutcome) => void): void {
    const { timers } = this.context;
    const placement = this.placement();
    const { owners, digest } = placement;
    if (owners.length === 0) {
      done('retry');
      return;
    }
    const parts = owners.length === 1 ? new Map([[0, writes]]) : split(writes, placement);
    const finish = allOf<WriteOutcome>(parts.size, 'done', done);
    let own: readonly Write[] | undefined;
    for (const [index, part] of parts) {
      if (index === placement.own) own = part;
      else {
        const request: WriteRequest = { t: 'write', roster: digest, writes: part.map(packWrite) };
        this.routes.call<WriteOutcome>(owners[index], request, timers.query, (outcome) =>
          finish(('answer' in outcome && outcome.answer) || 'retry'),
        );
      }
    }
    if (own !== undefined) this.apply(own, finish);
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
