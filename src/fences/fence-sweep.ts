import { listFor } from '../core/collect.js';
import type { Steps } from '../core/scheduler.js';
import type { Filter } from '../filter/box.js';
import type { LogContext } from '../log/journal.js';
import { EventBlock } from '../match/event-block.js';
import { answer } from '../query/answer.js';
import { BATCH_CHARACTERS, BATCH_ITEMS } from '../query/slot-table.js';
import type { StoredValue, StreamTable } from '../store/store.js';
import type { OwnedValues } from '../store/value-service.js';
import type { FenceEdit } from './fence-directory.js';

/** With more changed boxes, or more keys inside them, all of a stream's keys are looked at. */
const MAX_BOXES = 4000;
const MAX_CANDIDATES = 20_000;

/** Judges some of one stream's keys by its fences. `events` are the values of those that have one, which come first. */
export type Judge = (stream: string, items: readonly StoredValue[], events: EventBlock) => void;

/** Goes through the owned keys that changed fences may concern, in steps, while this broker may write. */
export class FenceSweep {
  /** @param paused Whether it must wait before the next step. */
  constructor(
    private readonly context: LogContext,
    private readonly values: OwnedValues,
    private readonly judge: Judge,
    private readonly paused: () => boolean,
  ) {}

  edited(edits: readonly FenceEdit[], done: () => void): void {
    const byStream = new Map<string, FenceEdit[]>();
    for (const edit of edits) listFor(byStream, (edit[1] ?? edit[0])?.stream as string).push(edit);
    this.run(this.sweep(Array.from(byStream, ([stream, each]) => [stream, areaOf(each)])), done);
  }

  all(streams: Iterable<string>, done: () => void): void {
    this.run(this.sweep(Array.from(streams, (stream) => [stream, undefined])), done);
  }

  /** A broker that is leaving stops, since its heirs go through all that they gain. */
  private run(steps: Steps, done: () => void): void {
    const { scheduler, stateChanged } = this.context;
    const go = (): void => {
      let ended = false;
      while (!ended && !this.values.retired) {
        if (this.paused()) stateChanged.wait(go);
        else if (steps.next().done) {
          ended = true;
          continue;
        } else if (scheduler.spent) scheduler.defer(go);
        else continue;
        return;
      }
      done();
    };
    go();
  }

  private *sweep(areas: readonly (readonly [stream: string, area: Filter | undefined])[]): Steps {
    for (const [stream, area] of areas) {
      const table = this.values.store.tables.get(stream);
      if (table === undefined) continue;
      const items = ((area && (yield* this.inside(table, area))) ?? table.items.values())[Symbol.iterator]();
      for (let more = true; more; yield) {
        const [valued, others, texts]: [StoredValue[], StoredValue[], string[]] = [[], [], []];
        for (
          let seen = 0, characters = 0;
          more && seen < BATCH_ITEMS && characters < BATCH_CHARACTERS;
          seen++
        ) {
          const { value: item, done } = items.next();
          more = !done;
          if (done || !this.values.owns(item)) continue;
          if (item.text === undefined) others.push(item);
          else {
            valued.push(item);
            texts.push(item.text);
            characters += item.text.length;
          }
        }
        this.judge(stream, [...valued, ...others], EventBlock.fromTexts(texts));
      }
    }
  }

  /** A key that is written meanwhile is judged then, so it does not matter that this is no snapshot. */
  private *inside(table: StreamTable, area: Filter): Steps<StoredValue[] | undefined> {
    const query = { kind: 'range', limit: MAX_CANDIDATES, anyOrder: true, allOrNothing: true } as const;
    const { rows, more } = yield* answer(table.index, query, area, () => true);
    return more ? undefined : [...new Set(rows.flatMap(({ key }) => table.items.get(key) ?? []))];
  }
}

/** Where the keys that these edits concern lie, if that is known and small. One that is ignored may be anywhere. */
function areaOf(edits: readonly FenceEdit[]): Filter | undefined {
  if (edits.some(([before]) => before?.ignore !== undefined)) return undefined;
  const boxes = edits.flatMap(([before, after]) => [...(before?.outer ?? []), ...(after?.outer ?? [])]);
  return boxes.length > MAX_BOXES ? undefined : boxes;
}
