// PackStream, the encoding of Bolt's values. An integer is a bigint and a float a number, so nothing is rounded.

/** @typedef {null | boolean | bigint | number | string | Uint8Array | Value[] | Entries | Structure} Value */
/** @typedef {Map<string, any>} Entries */
/** @typedef {Value | Sendable[] | {[key: string]: Sendable}} Sendable */

/** A message, a graph element, a temporal value or a point. */
export class Structure {
  /**
   * @param {string} tag
   * @param {any[]} fields
   */
  constructor(tag, fields) {
    this.tag = tag;
    this.fields = fields;
  }
}

const [STRING, LIST, MAP, STRUCTURE] = [0x80, 0x90, 0xa0, 0xb0];
const [NULL, FLOAT, FALSE, TRUE] = [0xc0, 0xc1, 0xc2, 0xc3];
/** Each of these starts a run of markers, for widths of 1, 2, 4 and 8 bytes. */
const [INTEGER, BYTES, LONG_STRING, LONG_LIST, LONG_MAP] = [0xc8, 0xcc, 0xd0, 0xd4, 0xd8];

/** @param {Uint8Array[]} pieces */
export function joined(pieces) {
  const whole = new Uint8Array(pieces.reduce((length, piece) => length + piece.length, 0));
  let at = 0;
  for (const piece of pieces) {
    whole.set(piece, at);
    at += piece.length;
  }
  return whole;
}

/**
 * Always takes the widest form, which is valid for every size.
 * @param {number} tag
 * @param {Sendable[]} fields
 * @returns {Uint8Array<ArrayBuffer>}
 */
export function pack(tag, fields) {
  /** @type {Uint8Array[]} */
  const pieces = [Uint8Array.of(STRUCTURE + fields.length, tag)];
  /** @type {(kind: number, size: number) => void} */
  const header = (kind, size) => void pieces.push(Uint8Array.of(kind + 2, size >> 24, size >> 16, size >> 8, size));
  /** @param {Sendable} value */
  const write = (value) => {
    if (value === null || typeof value === "boolean") {
      pieces.push(Uint8Array.of(value === null ? NULL : value ? TRUE : FALSE));
    } else if (typeof value === "bigint") {
      const bytes = new Uint8Array(8);
      new DataView(bytes.buffer).setBigInt64(0, value);
      pieces.push(Uint8Array.of(INTEGER + 3), bytes);
    } else if (typeof value === "number") {
      const bytes = new Uint8Array(8);
      new DataView(bytes.buffer).setFloat64(0, value);
      pieces.push(Uint8Array.of(FLOAT), bytes);
    } else if (value instanceof Uint8Array) {
      header(BYTES, value.length);
      pieces.push(value);
    } else if (value instanceof Structure) {
      pieces.push(pack(value.tag.charCodeAt(0), value.fields));
    } else if (typeof value === "string") {
      const bytes = new TextEncoder().encode(value);
      header(LONG_STRING, bytes.length);
      pieces.push(bytes);
    } else if (Array.isArray(value)) {
      header(LONG_LIST, value.length);
      value.forEach(write);
    } else {
      const entries = value instanceof Map ? [...value] : Object.entries(value);
      header(LONG_MAP, entries.length);
      entries.flat().forEach(write);
    }
  };
  fields.forEach(write);
  return joined(pieces);
}

const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** @param {Uint8Array} bytes */
export function unpack(bytes) {
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  let at = 0;
  /** @param {number} length */
  const take = (length) => bytes.subarray(at, (at += length));
  /** @param {number} width */
  const unsigned = (width) => take(width).reduce((number, byte) => number * 256 + byte, 0);
  /** @param {number} size */
  const items = (size) => Array.from({ length: size }, read);
  /** @param {number} size */
  const entries = (size) => new Map(Array.from({ length: size }, () => [String(read()), read()]));

  /** @returns {Value} */
  function read() {
    const marker = view.getUint8(at++);
    if (marker < STRING || marker >= 0xf0) return BigInt(view.getInt8(at - 1));
    const [size, width] = [marker & 0x0f, 1 << (marker & 3)];
    switch (marker < NULL ? marker - size : marker < INTEGER ? marker : marker & ~3) {
      case STRING:
        return decoder.decode(take(size));
      case LIST:
        return items(size);
      case MAP:
        return entries(size);
      case STRUCTURE:
        return new Structure(String.fromCharCode(unsigned(1)), items(size));
      case NULL:
        return null;
      case FLOAT:
        return view.getFloat64((at += 8) - 8);
      case FALSE:
      case TRUE:
        return marker === TRUE;
      case INTEGER:
        return width === 8 ? view.getBigInt64((at += 8) - 8) : BigInt.asIntN(8 * width, BigInt(unsigned(width)));
      case BYTES:
        return take(unsigned(width));
      case LONG_STRING:
        return decoder.decode(take(unsigned(width)));
      case LONG_LIST:
        return items(unsigned(width));
      case LONG_MAP:
        return entries(unsigned(width));
      default:
        throw new Error(`The server sent the unknown marker ${marker}`);
    }
  }
  return /** @type {Structure} */ (read());
}
