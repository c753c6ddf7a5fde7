/** NATS subjects with attributes in them: patterns lift tokens into events, and templates fill them in. */

import { readAttribute } from '../../filter/attribute.js';
import type { EventData } from '../../protocol/messages.js';

/** Subjects that rangecast uses among its own processes start with this token. */
export const OWN_SUBJECTS = '_RANGECAST';
/** The server cuts off a client whose protocol line is beyond 4096 bytes. */
const MAX_SUBJECT_BYTES = 2048;
/** A pattern's shape must fit in a publisher's name: see `origin.ts`. */
const MAX_PATTERN_TOKENS = 28;

/** Splits at the dots that are not inside braces. */
const DOT = /\.(?![^{]*\})/;
const PLACEHOLDER = /\{([^{}]+)\}/;
const NOT_LITERAL = /[\p{Cc}\p{Cs}\p{Z}*>{}]/u;
const UNSAFE = /[\p{Cc}\p{Cs}\p{Z}\ufeff.*>%$]/gu;
const NUMBER = /^-?\d+(\.\d+)?(e[-+]?\d+)?$/i;

/** Percent-encodes whatever could end a token, a subject or a header. Different texts stay different. */
export function escapeText(text: string): string {
  return text.replace(UNSAFE, (character) => {
    // A lone surrogate has no UTF-8 form.
    if (/\p{Cs}/u.test(character)) return `%u${character.charCodeAt(0).toString(16).toUpperCase()}`;
    return Buffer.from(character).toString('hex').toUpperCase().replace(/../g, '%$&');
  });
}

/** The text that a template writes as this token, or else the token itself. */
function unescapeToken(token: string): string {
  if (!token.includes('%')) return token;
  const text = token.replace(/%u([0-9A-F]{4})|(?:%[0-9A-F]{2})+/g, (bytes, unit?: string) =>
    unit === undefined
      ? Buffer.from(bytes.replaceAll('%', ''), 'hex').toString()
      : String.fromCharCode(Number.parseInt(unit, 16)),
  );
  return escapeText(text) === token.replace(/^%5F/, '_') ? text : token;
}

/** A subject to listen on. `{name}` or `{name:number}` is a `*` whose token becomes an attribute. */
export class SubjectPattern {
  /** As NATS spells it. */
  readonly subject: string;
  readonly #lifts: { index: number; attribute: string; numeric: boolean }[] = [];

  constructor(text: string) {
    const tokens = splitSubject(text).map((token, index, all) => {
      const lift = /^\{([^{}]+?)(:number)?\}$/.exec(token);
      if (lift !== null) {
        this.#lifts.push({ index, attribute: lift[1], numeric: lift[2] !== undefined });
        return '*';
      }
      if (token === '*' || (token === '>' && index === all.length - 1)) return token;
      if (NOT_LITERAL.test(token)) {
        throw badSubject(
          text,
          'may hold no spaces, "*" and "{name}" only as whole tokens, and ">" only last',
        );
      }
      return token;
    });
    if (tokens.length > MAX_PATTERN_TOKENS)
      throw badSubject(text, `has more than ${MAX_PATTERN_TOKENS} tokens`);
    this.subject = tokens.join('.');
  }

  get lifts(): boolean {
    return this.#lifts.length > 0;
  }

  /**
   * The attributes that a matching subject gives. Throws if a token is not the number that it should be. Other
   * publishers may mean a `%` as it stands, so text is decoded only if `escaped` agrees to the result.
   */
  attributes(subject: string, escaped?: (attribute: string, text: string) => boolean): [string, unknown][] {
    const tokens = subject.split('.');
    return this.#lifts.map(({ index, attribute, numeric }) => {
      const token = unescapeToken(tokens[index]);
      if (!numeric)
        return [attribute, token === tokens[index] || escaped?.(attribute, token) ? token : tokens[index]];
      if (!NUMBER.test(token)) throw new Error(`the subject token for "${attribute}" is not a number`);
      const number = Number(token);
      return [attribute, Number.isSafeInteger(number) || /[.e]/i.test(token) ? number : BigInt(token)];
    });
  }
}

/** A subject to publish on. `{path}` stands for that attribute's value, which stays inside its token. */
export class SubjectTemplate {
  /** The pattern that covers every subject that it can give. */
  readonly pattern: string;
  /** Literal text at even places, attribute paths at odd ones. */
  readonly #parts: string[];

  constructor(text: string) {
    const tokens = splitSubject(text);
    this.#parts = text.split(PLACEHOLDER);
    if (this.#parts.some((part, i) => i % 2 === 0 && NOT_LITERAL.test(part))) {
      throw badSubject(text, 'is one to publish on, so it may hold no spaces, wildcards or unpaired braces');
    }
    this.pattern = tokens.map((token) => (PLACEHOLDER.test(token) ? '*' : token)).join('.');
  }

  /** Throws if the event lacks a value that can stand in a subject. */
  fill(event: EventData): string {
    const parts = this.#parts;
    if (parts.length === 1) return parts[0];
    let subject = parts[0];
    for (let i = 1; i < parts.length; i += 2) {
      const value = readAttribute(event, parts[i]);
      if (value === undefined || typeof value === 'object' || value === '') {
        throw new Error(`the attribute "${parts[i]}" is missing, empty, or not text, a number or a boolean`);
      }
      const text = escapeText(String(value));
      // Subjects that start with "_" or "$" belong to the system.
      subject += (subject === '' ? text.replace(/^_/, '%5F') : text) + parts[i + 1];
    }
    if (Buffer.byteLength(subject) > MAX_SUBJECT_BYTES) {
      throw new Error(`the subject would be longer than ${MAX_SUBJECT_BYTES} bytes`);
    }
    return subject;
  }
}

/** Replies, JetStream's traffic and our own, which a pattern that starts with a wildcard also receives. */
export function isSystemSubject(subject: string): boolean {
  return subject.startsWith('$') || subject.startsWith('_INBOX.') || subject.startsWith(`${OWN_SUBJECTS}.`);
}

export function startsWithWildcard(pattern: string): boolean {
  return /^[*>]/.test(pattern);
}

/** Whether some subject matches both patterns, as NATS spells them. */
export function overlap(first: string, second: string): boolean {
  const [a, b] = [first.split('.'), second.split('.')];
  for (let i = 0; i < a.length && i < b.length; i++) {
    if (a[i] === '>' || b[i] === '>') return true;
    if (a[i] !== b[i] && a[i] !== '*' && b[i] !== '*') return false;
  }
  return a.length === b.length;
}

/** Throws unless the text is one subject, with no wildcards or attributes. */
export function checkPlainSubject(text: string): void {
  splitSubject(text);
  if (NOT_LITERAL.test(text)) throw badSubject(text, 'may hold no spaces, wildcards or braces');
}

function splitSubject(text: string): string[] {
  if (Buffer.byteLength(text) > MAX_SUBJECT_BYTES) {
    throw badSubject(`${text.slice(0, 40)}…`, `is longer than ${MAX_SUBJECT_BYTES} bytes`);
  }
  const tokens = text.split(DOT);
  if (tokens.includes('')) throw badSubject(text, 'has an empty token');
  return tokens;
}

function badSubject(text: string, fault: string): Error {
  return new Error(`The subject ${JSON.stringify(text)} ${fault}`);
}
