/** The text form, by recursive descent. `docs/filters.md` has the grammar. */

import { RangecastError } from '../protocol/errors.js';
import type { Box, Filter } from './box.js';
import { Conditions } from './condition.js';
import type { Expansion } from './conjunction.js';
import { FILTER_LIMITS } from './limits.js';
import { badFilter, show } from './refusal.js';
import { Tokenizer } from './tokenizer.js';
import { readGeofence } from './within.js';

const COMPARISONS = new Map([
  ['=', 'eq'],
  ['==', 'eq'],
  ['!=', 'ne'],
  ['<>', 'ne'],
  ['<', 'lt'],
  ['<=', 'lte'],
  ['>', 'gt'],
  ['>=', 'gte'],
]);

/** `within` is a keyword only before a shape, so an attribute may have that name. */
const FENCE = /within\s+(?:circle|bbox|(?:multi)?(?:polygon|linestring))\b/iy;
/** A name and a comma: what tells `(x, y) within` from a group in parentheses. */
const NAME_PAIR = /(?:[^\s'"`(),<>=!]+|(?:'[^']*'){1,512}|(?:"[^"]*"){1,512}|(?:`[^`]*`){1,512})\s*,/y;
/** Conditions named when a conjunction is refused. */
const NAMES_SHOWN = 8;

export function parseText(text: string, expansion: Expansion): Filter {
  const tokens = new Tokenizer(text);
  const filter = new TextParser(tokens, expansion).disjunction(0);
  if (tokens.next.kind !== 'end') throw tokens.unexpected('"and", "or" or the end of the filter');
  return filter;
}

class TextParser {
  /** The attribute of every comparison so far. */
  private readonly named: string[] = [];

  constructor(
    private readonly tokens: Tokenizer,
    private readonly expansion: Expansion,
  ) {}

  disjunction(depth: number): Filter {
    if (depth > FILTER_LIMITS.nesting) {
      const reason = `parentheses nest more than ${FILTER_LIMITS.nesting} deep`;
      throw new RangecastError('too_deep', `At column ${this.tokens.next.column}: ${reason}.`);
    }
    const boxes: Box[] = [];
    do this.expansion.addTo(boxes, this.conjunction(depth));
    while (this.tokens.accept('or'));
    return boxes.slice();
  }

  private conjunction(depth: number): Filter {
    const { column } = this.tokens.next;
    const firstName = this.named.length;
    const conditions = new Conditions();
    do this.condition(conditions, depth);
    while (this.tokens.accept('and'));
    const filter = conditions.toFilter(this.expansion);
    if (filter.length > 0) return filter;
    const names = [...new Set(this.named.slice(firstName))].slice(0, NAMES_SHOWN).map(show).join(', ');
    throw badFilter(`At column ${column}: no event can meet all the conditions on ${names}.`);
  }

  private condition(conditions: Conditions, depth: number): void {
    const { tokens } = this;
    const { column } = tokens.next;
    if (tokens.lookingAt(FENCE)) {
      conditions.addFilter(this.fence('lon', 'lat'));
    } else if (!tokens.accept('(')) {
      const attribute = this.name();
      const condition = this.comparison();
      locate(column, () => conditions.add(attribute, condition));
    } else if (tokens.lookingAt(NAME_PAIR)) {
      const lon = this.name();
      tokens.expect(',');
      const lat = this.name();
      tokens.expect(')');
      conditions.addFilter(this.fence(lon, lat));
    } else {
      conditions.addFilter(this.disjunction(depth + 1));
      tokens.expect(')');
    }
  }

  /** What follows an attribute, as the object form spells it. */
  private comparison(): unknown {
    const { tokens } = this;
    if (tokens.accept('in')) return { in: this.list(() => this.value()) };
    if (tokens.accept('nin')) return { nin: this.list(() => this.value()) };
    if (tokens.accept('has')) return { has: this.value() };
    if (tokens.accept('prefix')) return { prefix: this.value() };
    if (tokens.accept('exists')) return { exists: true };
    if (tokens.accept('not')) {
      if (tokens.accept('in')) return { nin: this.list(() => this.value()) };
      if (tokens.accept('exists')) return { exists: false };
      throw tokens.unexpected('"in" or "exists"');
    }
    if (tokens.accept('between')) return this.ends();
    if (tokens.accept('wrap')) return { wrap: this.ends() };
    const operator = tokens.next.kind === 'symbol' ? COMPARISONS.get(tokens.next.text) : undefined;
    if (operator === undefined)
      throw tokens.unexpected(
        '=, !=, <, <=, >, >=, between, wrap, in, not in, has, prefix, exists or not exists',
      );
    tokens.take();
    const isInstant = operator === 'eq' && tokens.next.kind === 'time';
    const value = this.value();
    return isInstant ? [value, value] : { [operator]: value };
  }

  private ends(): unknown[] {
    const low = this.value();
    this.tokens.expect('and');
    return [low, this.value()];
  }

  private fence(lon: string, lat: string): Filter {
    const { tokens } = this;
    const { column } = tokens.next;
    tokens.expect('within');
    const shape = this.shape();
    if (shape.circle === undefined && tokens.accept('metres')) shape.metres = this.number();
    if (tokens.accept('edges')) shape.edges = this.edgeRule();
    this.named.push(lon, lat);
    return locate(column, () => readGeofence({ ...shape, lon, lat }, this.expansion));
  }

  /** Polygons and lines are spelled as in well-known text. */
  private shape(): Record<string, unknown> {
    const { tokens } = this;
    const path = (): number[][] => this.list(() => [this.number(), this.number()]);
    const paths = (): number[][][] => this.list(path);
    if (tokens.accept('polygon')) return { polygon: { type: 'Polygon', coordinates: paths() } };
    if (tokens.accept('multipolygon'))
      return { polygon: { type: 'MultiPolygon', coordinates: this.list(paths) } };
    if (tokens.accept('linestring')) return { line: { type: 'LineString', coordinates: path() } };
    if (tokens.accept('multilinestring')) return { line: { type: 'MultiLineString', coordinates: paths() } };
    if (tokens.accept('bbox')) return { bbox: this.list(() => this.number()) };
    if (!tokens.accept('circle'))
      throw tokens.unexpected('circle, bbox, polygon, multipolygon, linestring or multilinestring');
    const { column } = tokens.next;
    const numbers = this.list(() => this.number());
    if (numbers.length !== 3)
      throw badFilter(`At column ${column}: a circle is (longitude, latitude, metres).`);
    return { circle: numbers.slice(0, 2), metres: numbers[2] };
  }

  private edgeRule(): string {
    const rule = ['straight', 'short'].find((word) => this.tokens.accept(word));
    if (rule === undefined) throw this.tokens.unexpected('"straight" or "short"');
    return rule;
  }

  private list<T>(item: () => T): T[] {
    const items: T[] = [];
    this.tokens.expect('(');
    do items.push(item());
    while (this.tokens.accept(','));
    this.tokens.expect(')');
    return items;
  }

  private name(): string {
    const { kind } = this.tokens.next;
    if (kind !== 'word' && kind !== 'quoted') throw this.tokens.unexpected('an attribute');
    const { text } = this.tokens.take();
    this.named.push(text);
    return text;
  }

  private value(): unknown {
    const { tokens } = this;
    if (tokens.next.kind === 'number') return this.number();
    if (tokens.next.kind === 'quoted' || tokens.next.kind === 'time') return tokens.take().text;
    if (tokens.accept('true')) return true;
    if (tokens.accept('false')) return false;
    throw tokens.unexpected('a number, a time, true, false or text in quotes');
  }

  private number(): number {
    if (this.tokens.next.kind !== 'number') throw this.tokens.unexpected('a number');
    return Number(this.tokens.take().text);
  }
}

/** Adds the column to a refusal that only knows its attribute. */
function locate<T>(column: number, action: () => T): T {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof RangecastError)) throw error;
    throw new RangecastError(error.code, `At column ${column}: ${error.message}`);
  }
}
