import type { Lag } from '../consume/stream-reader.js';
import type { IndexedSubscription } from '../consume/subscription-index.js';
import type { Filter } from '../filter/box.js';
import type { Id, Share } from '../protocol/messages.js';
import type { View } from '../views/view.js';
import type { CursorGroup } from './cursor-group.js';
import type { OutputOptions } from './view-output.js';

/** The state of a `sub` that has not been answered. */
export interface Pending {
  /** What it replaces, which goes on until then. */
  previous: Registration | undefined;
  /** Answers to later messages with the same id, which must not overtake this one's. */
  readonly later: (() => void)[];
  /** It is part of a group's resume, and so is owed everything from the cursor on. */
  readonly resumes: boolean;
}

/** The broker's record of one `sub` message. Replacing a filter makes a new one. There may be millions, so it holds little. */
export class Registration implements IndexedSubscription {
  handle = -1;
  skips: Lag | undefined = undefined;
  retired = false;

  /** @param filter What is routed to it: confined by the token, and widened by a margin. */
  constructor(
    readonly id: Id,
    readonly group: CursorGroup,
    readonly filter: Filter,
    readonly view: View | undefined,
    public pending: Pending | undefined,
    readonly share: Share | undefined,
    readonly output: OutputOptions,
  ) {}
}
