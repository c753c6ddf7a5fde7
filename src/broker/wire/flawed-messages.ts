import type { ScannedMessage } from '../../match/frame-scan.js';
import type { Substitute } from '../../protocol/cbor-to-json.js';
import { RangecastError } from '../../protocol/errors.js';
import type { Format } from '../../protocol/messages.js';
import { attributeName, describeFlaw, FLAWS, type Flaw } from '../../protocol/values.js';
import { FIELDS_BY_OP } from '../warnings.js';

const READ_FIELDS = new Set(['op', 'id', ...[...FIELDS_BY_OP.values()].flat()]);
/** Flaws of one frame that are looked into, at most one for each message that is refused. */
const MAX_FLAWS = 65_536;
/** As short as `NaN`, so that JSON can be mended in place. */
const PLACEHOLDER = '{}';

/**
 * The messages of a frame that hold something that JSON cannot. The frame is read with a placeholder for each such
 * value, so that only those messages are refused, and by their ids.
 */
export class FlawedMessages {
  private errors: Map<number, RangecastError> | undefined;
  private flaws = 0;

  constructor(private readonly format: Format) {}

  readonly substitute: Substitute = (flaw, place) => {
    const index = place.outermostIndex;
    if (this.errors?.has(index)) return PLACEHOLDER;
    if (++this.flaws > MAX_FLAWS) {
      const cause = `The frame has more than ${MAX_FLAWS} values that JSON cannot hold, such as ${flaw.what}.`;
      throw new RangecastError('bad_frame', cause);
    }
    const path = place.path();
    const [field = '', ...inner] = path[0] === String(index) ? path.slice(1) : path;
    if (this.format === 'cbor' && flaw !== FLAWS.notUtf8) {
      // Such CBOR is well formed, and an infinity can be the open end of a range.
      if (!READ_FIELDS.has(field)) return PLACEHOLDER;
      if (flaw.overflow !== undefined && field !== 'events' && field !== 'meta') return flaw.overflow;
    }
    this.errors ??= new Map();
    this.errors.set(index, refusal(field, inner, flaw));
    return PLACEHOLDER;
  };

  refuse(messages: ScannedMessage[]): ScannedMessage[] {
    for (const [index, error] of this.errors ?? [])
      messages[index] = { fields: messages[index].fields, error };
    return messages;
  }
}

function refusal(field: string, inner: readonly string[], flaw: Flaw): RangecastError {
  if (field === 'events' && inner.length > 0) {
    const [index, ...attribute] = inner;
    return new RangecastError(
      'bad_event',
      describeFlaw(`${attributeName(attribute)} in the event at index ${index}`, flaw),
    );
  }
  const subject = `The field ${JSON.stringify([field, ...inner].join('.').slice(0, 200))}`;
  return new RangecastError(field === 'filter' ? 'bad_filter' : 'bad_message', describeFlaw(subject, flaw));
}
