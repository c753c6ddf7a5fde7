import { hashText } from '../core/hash.js';
import { Interner } from '../filter/interner.js';
import type { EventBlock } from './event-block.js';
import { cachedString, forEachItem, skipColon, skipSpace, skipString, skipValue } from './json-syntax.js';

const OPEN_BRACE = 0x7b;
const OPEN_BRACKET = 0x5b;

/** The paths that are wanted inside one object. */
interface PathNode {
  /** Members that are kept whole. As in filters, a key may itself hold dots. */
  readonly whole: Set<string>;
  readonly inner: Map<string, PathNode>;
}

const known = new Interner<Projection>();

/** Cuts events down to some attributes. What is kept stays in its place, byte for byte. */
export class Projection {
  private readonly root: PathNode = { whole: new Set(), inner: new Map() };
  private readonly rows = new WeakMap<EventBlock, string[]>();

  /** @param id The same for the same set of paths. */
  private constructor(
    readonly id: string,
    paths: readonly string[],
  ) {
    for (const path of paths) addPath(this.root, path);
  }

  /** Equal sets of paths give the same object, so that their users share the work. */
  static of(paths: readonly string[]): Projection {
    const id = JSON.stringify([...new Set(paths)].sort());
    return known.intern(
      hashText(id),
      (each) => each.id === id,
      () => new Projection(id, paths),
    );
  }

  text(event: string): string {
    return project(Buffer.from(event), 0, this.root);
  }

  row(block: EventBlock, row: number): string {
    const rows = this.rows.get(block) ?? new Array<string>(block.count);
    this.rows.set(block, rows);
    rows[row] ??= project(block.bytes, block.spans[2 * row], this.root);
    return rows[row];
  }
}

function addPath(root: PathNode, path: string): void {
  let node = root;
  for (let start = 0; ; ) {
    node.whole.add(path.slice(start));
    const dot = path.indexOf('.', start);
    if (dot < 0) return;
    const name = path.slice(start, dot);
    const next = node.inner.get(name) ?? { whole: new Set(), inner: new Map() };
    node.inner.set(name, next);
    [node, start] = [next, dot + 1];
  }
}

/** An array on a path is kept whole, so that its elements keep their places. */
function project(bytes: Buffer, start: number, { whole, inner }: PathNode): string {
  const members: string[] = [];
  forEachItem(bytes, skipSpace(bytes, start), (at) => {
    const keyEnd = skipString(bytes, at);
    const key = cachedString(bytes, at, keyEnd);
    const value = skipColon(bytes, keyEnd);
    const end = skipValue(bytes, value);
    const node = inner.get(key);
    if (whole.has(key) || (node !== undefined && bytes[value] === OPEN_BRACKET))
      members.push(bytes.toString('utf8', at, end));
    else if (node !== undefined && bytes[value] === OPEN_BRACE) {
      const part = project(bytes, value, node);
      if (part !== '{}') members.push(bytes.toString('utf8', at, value) + part);
    }
    return end;
  });
  return `{${members.join(',')}}`;
}
