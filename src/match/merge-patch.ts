import { decodeString, forEachItem, skipColon, skipSpace, skipString, skipValue } from './json-syntax.js';

/** A JSON merge patch (RFC 7396) applied to a value. Both are valid JSON, and what is kept stays byte for byte. */
export function mergePatch(target: string | undefined, patch: string): string {
  if (!isObject(patch)) return patch;
  const members = membersOf(target !== undefined && isObject(target) ? target : '{}');
  for (const [name, [key, value]] of membersOf(patch)) {
    if (value === 'null') members.delete(name);
    else members.set(name, [key, mergePatch(members.get(name)?.[1], value)]);
  }
  return `{${Array.from(members.values(), ([key, value]) => `${key}:${value}`).join(',')}}`;
}

function isObject(json: string): boolean {
  return json.trimStart().startsWith('{');
}

/** By name: each member's key and value as they are written. */
function membersOf(json: string): Map<string, [key: string, value: string]> {
  const bytes = Buffer.from(json);
  const members = new Map<string, [string, string]>();
  forEachItem(bytes, skipSpace(bytes, 0), (at) => {
    const keyEnd = skipString(bytes, at);
    const start = skipColon(bytes, keyEnd);
    const end = skipValue(bytes, start);
    members.set(decodeString(bytes, at, keyEnd), [
      bytes.toString('utf8', at, keyEnd),
      bytes.toString('utf8', start, end),
    ]);
    return end;
  });
  return members;
}
