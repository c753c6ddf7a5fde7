/**
 * The value at a dotted path, or undefined. At each level, a key spelled like the whole rest of the
 * path wins over descending. Only own properties and the elements of arrays count.
 */
export function readAttribute(event: unknown, path: string): unknown {
  let holder = event;
  let rest = path;
  while (typeof holder === 'object' && holder !== null) {
    const literal = member(holder, rest);
    if (literal !== undefined) return literal;
    const dot = rest.indexOf('.');
    if (dot < 0) break;
    holder = member(holder, rest.slice(0, dot));
    rest = rest.slice(dot + 1);
  }
  return undefined;
}

function member(holder: object, name: string): unknown {
  if (!Object.hasOwn(holder, name) || (name === 'length' && Array.isArray(holder))) return undefined;
  return (holder as Record<string, unknown>)[name];
}
