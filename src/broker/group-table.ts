import { GroupCursor } from '../consume/group-cursor.js';
import { hashText } from '../core/hash.js';
import type { LogContext } from '../log/journal.js';
import type { Projection } from '../match/projection.js';
import { RangecastError } from '../protocol/errors.js';
import type { Cursor, Id } from '../protocol/messages.js';
import { CursorGroup } from './cursor-group.js';
import type { Services } from './services.js';
import type { Caller } from './session.js';
import { badMessage, type Fields, requireName } from './wire/fields.js';

/** What a group takes of the memory budget. */
const GROUP_BYTES = 512;

/** What a `sub` asks of its group. */
interface GroupNeeds {
  readonly from: Cursor | undefined;
  readonly resumable: boolean;
  readonly projection: Projection | undefined;
  readonly conflated: boolean;
  readonly until: number | undefined;
}

/** One connection's groups, by stream and name, and the rules for which of them a `sub` joins. */
export class GroupTable {
  private readonly groups = new Map<string, CursorGroup>();

  /** @param onEnd Called when a group has reached its `until`. */
  constructor(
    private readonly context: LogContext,
    private readonly services: Services,
    private readonly caller: Caller,
    private readonly onEnd: (group: CursorGroup) => void,
  ) {}

  get(stream: string, name: string): CursorGroup | undefined {
    return this.groups.get(groupKey(stream, name));
  }

  values(): Iterable<CursorGroup> {
    return this.groups.values();
  }

  /** The group that a `sub` names, or else that of the one it replaces, or else the default. It is made if need be. */
  choose(
    fields: Fields,
    id: Id,
    stream: string,
    { from, resumable, projection, conflated, until }: GroupNeeds,
    previous: CursorGroup | undefined,
  ): CursorGroup {
    const { context, services, caller, groups } = this;
    const given = fields.group ?? undefined;
    const fits = (group: CursorGroup): boolean =>
      group.projection === projection && group.until === until && !(conflated && group.resumable);
    if (given === undefined && from === undefined && previous?.stream === stream) {
      if (fits(previous)) return previous;
      // In another group it would skip what its replay has yet to bring.
      if (previous.until !== undefined)
        throw badMessage(
          'A new filter for a subscription with "until" must repeat its "until" and "fields".',
        );
    }
    // An event is sent once to a group, so subscriptions with other fields or another end cannot share one.
    const usual =
      (projection === undefined ? '' : `#fields-${hashText(projection.id).toString(36)}`) +
      (until === undefined ? '' : `#until-${until}`);
    let name =
      given === undefined || given === '' ? usual : requireName(fields, 'group', context.limits.nameLength);
    // The default group has begun, so a lone resume gets its own. With `more`, the others would not know that name.
    if (
      given === undefined &&
      from !== undefined &&
      fields.more !== true &&
      groups.has(groupKey(stream, usual))
    )
      name = `#${id}`;
    const existing = groups.get(groupKey(stream, name));
    if (existing !== undefined && from === undefined) {
      if (fits(existing)) return existing;
      throw badMessage(
        `The group ${JSON.stringify(name)} has other "fields" or another "until", or is resumable. Name a new one in "group".`,
      );
    }
    if (existing !== undefined) {
      throw new RangecastError(
        'bad_cursor',
        `The group ${JSON.stringify(name)} has begun, so it cannot start elsewhere. Name a new one in "group".`,
      );
    }
    if (until !== undefined && from === undefined) throw badMessage('"until" needs "since" or "cursor".');
    if (groups.size >= context.limits.groups) {
      throw new RangecastError(
        'too_many',
        `This connection has its limit of ${context.limits.groups} groups.`,
      );
    }
    const fanout = services.fanouts.open(stream);
    const cursor = new GroupCursor(context, fanout.reader, () => services.monitor?.cursorMark, from?.floor);
    const group = new CursorGroup(context, caller, stream, name, cursor, resumable, projection, until);
    fanout.join(
      group,
      from,
      caller.output,
      caller.boundary.wrap(() => this.onEnd(group)),
    );
    groups.set(groupKey(stream, name), group);
    context.memory.add('filters', GROUP_BYTES);
    return group;
  }

  /** Call once its last subscription has gone. */
  remove(group: CursorGroup): void {
    this.services.fanouts.open(group.stream).leave(group);
    this.context.memory.add('filters', -GROUP_BYTES);
    this.groups.delete(groupKey(group.stream, group.name));
  }
}

function groupKey(stream: string, name: string): string {
  return `${stream.length} ${stream}${name}`;
}
