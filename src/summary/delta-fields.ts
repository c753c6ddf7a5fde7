/** The primitive fields of an encoded delta. */

import { asBuffer, ByteBuffer } from '../core/bytes.js';
import { RangecastError } from '../protocol/errors.js';

const ID_BYTES = 7;
const MAX_VARINT_BYTES = 8;

export function malformed(cause: string): RangecastError {
  return new RangecastError('bad_message', `Malformed summary change: ${cause}`);
}

export class FieldWriter extends ByteBuffer {
  varint(value: number): void {
    this.reserve(MAX_VARINT_BYTES);
    let rest = value;
    for (; rest >= 0x80; rest = Math.floor(rest / 0x80)) this.bytes[this.length++] = (rest % 0x80) | 0x80;
    this.bytes[this.length++] = rest;
  }

  word(value: number): void {
    this.reserve(4);
    this.length = this.bytes.writeInt32LE(value, this.length);
  }

  float(value: number): void {
    this.reserve(8);
    this.length = this.bytes.writeDoubleLE(value, this.length);
  }

  float32(value: number): void {
    this.reserve(4);
    this.length = this.bytes.writeFloatLE(value, this.length);
  }

  id(id: number): void {
    this.reserve(ID_BYTES);
    this.length = this.bytes.writeUInt32LE(id >>> 0, this.length);
    this.length = this.bytes.writeUIntLE(Math.floor(id / 2 ** 32), this.length, ID_BYTES - 4);
  }

  /** Code units, not UTF-8, so that a name with half a surrogate pair survives. */
  text(text: string): void {
    this.varint(text.length);
    for (let i = 0; i < text.length; i++) this.varint(text.charCodeAt(i));
  }

  finish(): Uint8Array {
    return new Uint8Array(this.bytes.subarray(0, this.length));
  }
}

/** Every read throws `malformed` if the bytes run out or the value is past its limit. */
export class FieldReader {
  private readonly buffer: Buffer;
  private offset = 0;

  constructor(bytes: Uint8Array) {
    this.buffer = asBuffer(bytes);
  }

  varint(limit: number, what: string): number {
    let value = 0;
    for (let i = 0, weight = 1; i < MAX_VARINT_BYTES; i++, weight *= 0x80) {
      const byte = this.buffer[this.skip(1)];
      value += (byte & 0x7f) * weight;
      if (byte >= 0x80) continue;
      if (value > limit) throw malformed(`${what} is ${value}, past the limit of ${limit}`);
      return value;
    }
    throw malformed(`${what} is too long`);
  }

  word(): number {
    return this.buffer.readInt32LE(this.skip(4));
  }

  float(): number {
    return this.buffer.readDoubleLE(this.skip(8));
  }

  float32(): number {
    return this.buffer.readFloatLE(this.skip(4));
  }

  /** A count, then that many items. It grows as it reads, so a false count runs out of bytes before it takes memory. */
  list<Item>(limit: number, what: string, read: () => Item): Item[] {
    const count = this.varint(limit, what);
    const items: Item[] = [];
    while (items.length < count) items.push(read());
    return items;
  }

  id(): number {
    const at = this.skip(ID_BYTES);
    return this.buffer.readUInt32LE(at) + this.buffer.readUIntLE(at + 4, ID_BYTES - 4) * 2 ** 32;
  }

  text(limit: number): string {
    const length = this.varint(limit, 'the length of a name');
    return String.fromCharCode(...Array.from({ length }, () => this.varint(0xffff, 'a character')));
  }

  end(): void {
    if (this.offset < this.buffer.length) throw malformed('bytes follow its end');
  }

  /** Passes over some bytes, and returns where they start. */
  private skip(bytes: number): number {
    if (this.offset + bytes > this.buffer.length) throw malformed('it ends too soon');
    this.offset += bytes;
    return this.offset - bytes;
  }
}
