import { FENCE_STREAM, Fence, fenceId, readRecord, recordText } from '../fences/fence.js';
import { sizeOfFence } from '../fences/fence-set.js';
import { parseFilter } from '../filter/parse.js';
import { filterWarnings } from '../filter/warnings.js';
import type { LogContext } from '../log/journal.js';
import { RangecastError } from '../protocol/errors.js';
import { stringifyJson } from '../protocol/json.js';
import type { Id, ListedFence, Warning } from '../protocol/messages.js';
import { toResult } from '../query/answer.js';
import { parseQuery } from '../query/query.js';
import type { MeshAnswer } from '../store/query-service.js';
import { fenceNameOf, fenceOf, visibleScope } from './fence-fields.js';
import { checkFilterRoom } from './filter-memory.js';
import { authorize } from './grant.js';
import type { PublishHandler } from './publish-handler.js';
import type { Services } from './services.js';
import type { Caller } from './session.js';
import { encodeWithTexts } from './wire/encode.js';
import { badMessage, type Fields, requireId, requireName } from './wire/fields.js';

/** With so many of a connection's requests unanswered, its next waits. */
const MAX_OPEN = 1024;
const LIST_PAGE = 1000;
const STAMPS = 2 ** 30;

/**
 * One connection's `fence`, `unfence` and `fences`. A fence is written as a current value, and answered once it holds
 * on every broker. Each returns false, having done nothing, if it has to wait.
 */
export class FenceHandler {
  open = 0;
  /** The fences that this connection is storing, which the directory may not have yet. */
  private readonly storing = new Set<ListedFence>();
  /** The fences whose record it is reading in order to remove it. */
  private readonly removing = new Set<string>();

  constructor(
    private readonly context: LogContext,
    private readonly services: Services,
    private readonly caller: Caller,
    private readonly publisher: PublishHandler,
  ) {}

  fence(fields: Fields): boolean {
    const { limits, memory } = this.context;
    const { directory } = this.services.fences;
    if (this.open >= MAX_OPEN || !directory.loaded || !this.publisher.writable) return false;
    const id = requireId(fields, limits.nameLength);
    const warnings: Warning[] = [];
    const fence = fenceOf(fields, this.caller.grant, limits, warnings);
    if (this.removing.has(fenceId(fence))) return false;
    const text = this.recordOf(fence, false);
    const compiled = new Fence(readRecord(text), 0);
    const replaced = this.checkReplacement(fence);
    if (replaced === undefined && directory.size + this.storing.size >= limits.fences)
      throw new RangecastError('too_many', `The mesh has its limit of ${limits.fences} fences.`);
    checkFilterRoom(memory, sizeOfFence(compiled), replaced !== undefined);
    this.checkCycle(fence);
    this.caller.warnings.add(id, [
      ...warnings,
      ...filterWarnings(fence.filter, compiled.shape, fence.margin),
    ]);
    this.store(id, fence, text, 0);
    return true;
  }

  unfence(fields: Fields): boolean {
    const { limits, timers } = this.context;
    if (this.open >= MAX_OPEN || !this.services.fences.directory.loaded) return false;
    const id = requireId(fields, limits.nameLength);
    const key = fenceId(fenceNameOf(fields, this.caller.grant, limits));
    if ([...this.storing].some((fence) => fenceId(fence) === key)) return false;
    this.removing.add(key);
    this.read({}, { get: key }, ({ result: { rows }, partial }) => {
      this.removing.delete(key);
      try {
        if (rows.length === 0 && partial)
          throw new RangecastError('unavailable', 'The fence may be on a broker that is out of reach.');
        if (rows.length === 0) return this.caller.answer(id);
        const { fence } = readRecord(rows[0].text);
        authorize(this.caller.grant, 'publish', fence.to);
        this.store(id, fence, this.recordOf(fence, true), timers.tombstone);
      } catch (error) {
        if (!(error instanceof RangecastError)) throw error;
        this.caller.answer(id, error);
      }
    });
    return true;
  }

  fences(fields: Fields): boolean {
    const { limits } = this.context;
    const { output, grant, warnings } = this.caller;
    // It lists what this connection has stored and removed before.
    if (this.open > 0) return false;
    const id = requireId(fields, limits.nameLength);
    const stream = requireName(fields, 'stream', limits.nameLength);
    const scope = visibleScope(grant, stream);
    const page = { limit: fields.limit ?? Math.min(LIST_PAGE, limits.queryResults), after: fields.after };
    const query = parseQuery(page, limits.queryResults);
    this.read(
      { stream, removed: false, ...(scope !== undefined && { scope }) },
      page,
      ({ result, partial, refusal }) => {
        if (refusal) return this.caller.answer(id, refusal);
        const { texts, next } = toResult(query, result);
        const listed = texts.map((text) => {
          const { fence } = readRecord(text);
          return stringifyJson(scope === undefined ? fence : { ...fence, confine: undefined });
        });
        output.sendEncoded(
          encodeWithTexts(
            output.format,
            { op: 'result', id, partial, next, warnings: warnings.take(id) },
            listed,
          ),
        );
      },
    );
    return true;
  }

  private read(filter: object, page: Fields, done: (answer: MeshAnswer) => void): void {
    const { clock, timers, limits, stateChanged } = this.context;
    const finish = this.caller.boundary.wrap((answer: MeshAnswer) => {
      this.open--;
      stateChanged.notify();
      done(answer);
    });
    this.open++;
    this.services.values.queries.ask(
      FENCE_STREAM,
      parseQuery(page, limits.queryResults),
      parseFilter(filter),
      clock.now() + timers.request,
      finish,
    );
  }

  private recordOf(fence: ListedFence, removed: boolean): string {
    return recordText(fence, Math.floor(this.context.random() * STAMPS), removed);
  }

  /** A write that has failed may have been applied, so the brokers are told in any case. */
  private store(id: Id, fence: ListedFence, text: string, ttl: number): void {
    const { caller, services, context } = this;
    const key = fenceId(fence);
    const unsure = 'The change is stored, but some broker is out of reach. It holds there once that is back.';
    this.open++;
    this.storing.add(fence);
    this.publisher.store(FENCE_STREAM, key, text, ttl, (error) =>
      services.fences.announcer.announce(
        key,
        caller.boundary.wrap((everywhere) => {
          this.open--;
          this.storing.delete(fence);
          context.stateChanged.notify();
          caller.answer(id, error ?? (everywhere ? undefined : new RangecastError('unavailable', unsure)));
        }),
      ),
    );
  }

  /** To replace a fence ends its events, so it takes the right to publish them. */
  private checkReplacement(fence: ListedFence): Fence | undefined {
    const replaced = this.services.fences.directory.sets.get(fence.stream)?.byId.get(fenceId(fence));
    if (replaced === undefined || replaced.removed) return undefined;
    authorize(this.caller.grant, 'publish', replaced.to);
    return replaced;
  }

  private checkCycle({ stream, to }: ListedFence): void {
    const { sets } = this.services.fences.directory;
    const reached = new Set([to]);
    for (const from of reached) {
      if (from === stream)
        throw badMessage(
          `The fence would feed itself: its events on ${JSON.stringify(to)} lead back to ${JSON.stringify(stream)}.`,
        );
      for (const next of sets.get(from)?.targets.keys() ?? []) reached.add(next);
      for (const fence of this.storing) if (fence.stream === from) reached.add(fence.to);
    }
  }
}
