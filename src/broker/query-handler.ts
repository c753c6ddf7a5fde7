import { allOf } from '../core/collect.js';
import { runToEnd } from '../core/scheduler.js';
import type { Filter } from '../filter/box.js';
import { isInside } from '../filter/evaluate.js';
import { checkPackedSize } from '../filter/packed.js';
import { parseFilter } from '../filter/parse.js';
import { filterWarnings } from '../filter/warnings.js';
import type { LogContext } from '../log/journal.js';
import { reaches } from '../log/record-batch.js';
import type { Projection } from '../match/projection.js';
import { RangecastError } from '../protocol/errors.js';
import type { Id, ResultMessage } from '../protocol/messages.js';
import { toResult } from '../query/answer.js';
import { parseQuery } from '../query/query.js';
import type { MeshAnswer } from '../store/query-service.js';
import { authorize, confine } from './grant.js';
import type { Services } from './services.js';
import type { Caller } from './session.js';
import { listStreams } from './stream-list.js';
import { encodeResult } from './wire/encode.js';
import { type Fields, projectionOf, requireId, requireName } from './wire/fields.js';

/** A sample is the newest events of a few sources. */
const SAMPLE_SOURCES = 8;
const SAMPLE_EVENTS = 200;
/** A result with no more events is encoded at once. */
const ENCODED_AT_ONCE = 1000;

/** One connection's `query`, `sample` and `streams`. None shows an event outside the token's filter. */
export class QueryHandler {
  private open = 0;

  constructor(
    private readonly context: LogContext,
    private readonly services: Services,
    private readonly caller: Caller,
  ) {}

  query(fields: Fields): void {
    const { clock, timers, limits } = this.context;
    const [id, stream, confinement] = this.admit(fields);
    const asked = parseFilter(fields.filter);
    const filter = confine(asked, confinement);
    const projection = projectionOf(fields);
    this.caller.warnings.add(id, filterWarnings(fields.filter, asked));
    checkPackedSize(filter);
    const query = parseQuery(fields, limits.queryResults);
    const refuse = (error: RangecastError): void => {
      this.open--;
      this.caller.answer(id, error);
    };
    const { queries } = this.services.values;
    const { boundary } = this.caller;
    const answer = ({ result, partial, refusal }: MeshAnswer): void => {
      const send = (unknown: readonly string[]): void => {
        const { texts, ...rest } = toResult(query, result);
        const warnings = unknown.map((name) => ({
          code: 'unknown_attribute',
          message: `No value of this stream has the attribute ${JSON.stringify(name)}.`,
        }));
        this.caller.warnings.add(id, warnings);
        this.reply({ op: 'result', id, partial, ...rest }, texts, projection);
      };
      if (refusal) refuse(refusal);
      // A confined token must learn nothing of the values outside its filter.
      else if (result.count > 0 || partial || confinement || fields.get != null) send([]);
      else queries.unknownAttributes(stream, query, filter, boundary.wrap(send));
    };
    this.open++;
    const wanted = (): boolean => !this.caller.ended;
    queries.ask(stream, query, filter, clock.now() + timers.request, boundary.wrap(answer), wanted);
  }

  sample(fields: Fields): void {
    const { directory, replay, trees } = this.services;
    const [id, stream, confinement] = this.admit(fields);
    const live = directory.of(stream).filter((info) => directory.isLive(info));
    const asked = live.slice(-SAMPLE_SOURCES);
    const each = Math.floor(SAMPLE_EVENTS / asked.length);
    const texts: string[] = [];
    let count = 0;
    for (const info of live.slice(0, -SAMPLE_SOURCES)) count += trees.positionOf(info.id);
    this.open++;
    const done = allOf(asked.length, true, (complete) => {
      const visible = confinement ? texts.filter((text) => isInside(confinement, text)) : texts;
      this.reply(
        { op: 'result', id, partial: !complete, count: confinement ? visible.length : count },
        visible,
      );
    });
    for (const info of asked) {
      replay.tail(
        info,
        each,
        this.caller.boundary.wrap((tail) => {
          const newest = (tail?.batches ?? [])
            .filter(
              (batch) =>
                reaches(batch, info.origin, this.context.mesh.self) &&
                (!batch.keyed || batch.keyed.attribute),
            )
            .flatMap(({ events }) =>
              Array.from({ length: Math.min(each, events.count) }, (_, i) =>
                events.text(events.count - 1 - i),
              ).reverse(),
            );
          texts.push(...newest.slice(-each));
          count += tail?.head ?? 0;
          done(tail !== undefined);
        }),
      );
    }
  }

  streams(fields: Fields): void {
    const { clock, timers, limits } = this.context;
    const id = requireId(fields, limits.nameLength);
    this.checkRoom();
    const answer = ({ result, partial }: MeshAnswer): void => {
      const listed = listStreams(this.services, this.caller.grant, result.rows);
      this.reply(
        { op: 'result', id, partial: partial || !this.services.fences.directory.loaded },
        listed.map((stream) => JSON.stringify(stream)),
      );
    };
    this.open++;
    const deadline = clock.now() + timers.request;
    this.services.values.queries.ask(
      '',
      { kind: 'streams' },
      [],
      deadline,
      this.caller.boundary.wrap(answer),
    );
  }

  private admit(fields: Fields): [id: Id, stream: string, confinement: Filter | undefined] {
    const { nameLength } = this.context.limits;
    const id = requireId(fields, nameLength);
    const stream = requireName(fields, 'stream', nameLength);
    this.checkRoom();
    return [id, stream, authorize(this.caller.grant, 'subscribe', stream)];
  }

  private checkRoom(): void {
    const { openQueries } = this.context.limits;
    if (this.open >= openQueries)
      throw new RangecastError('too_many', `This connection has its limit of ${openQueries} open queries.`);
  }

  /** A large result is encoded in steps. */
  private reply(
    head: Omit<ResultMessage, 'events'>,
    texts: readonly string[],
    projection?: Projection,
  ): void {
    const { scheduler, memory } = this.context;
    const { output, warnings, boundary } = this.caller;
    const steps = encodeResult(
      output.format,
      { ...head, warnings: warnings.take(head.id) },
      texts,
      projection,
    );
    const held = texts.length > ENCODED_AT_ONCE ? 2 * texts.reduce((sum, text) => sum + text.length, 0) : 0;
    const send = (bytes: Buffer): void => {
      memory.add('queries', -held);
      this.open--;
      output.sendEncoded(bytes);
    };
    memory.add('queries', held);
    if (held === 0) send(runToEnd(steps));
    else scheduler.run(steps, boundary.wrap(send));
  }
}
