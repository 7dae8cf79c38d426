// A small client of Bolt 5.4 over WebSocket: auto-commit statements, one at a time.
//
// The server commits such a statement before it answers RUN, and says so in that answer. So only a connection that
// breaks between RUN and its answer leaves the outcome unknown. Stopping sends RESET, and waits for that answer.

import { joined, pack, unpack } from "./packstream.js";

/** @import { Entries, Sendable, Value } from "./packstream.js" */
/** @typedef {{user: string, password: string}} Account */
/**
 * @typedef {object} Result
 * @property {string[]} columns
 * @property {Value[][]} rows
 * @property {boolean} isCut whether the statement had more rows than were wanted
 * @property {Entries} summary
 */
/**
 * How far a statement has come. It is `answered` if it has failed or has only read.
 * @typedef {"sent" | "answered" | "committed"} Stage
 */
/**
 * @typedef {object} Options
 * @property {number} [maxRows]
 * @property {boolean} [isReadOnly] has the server refuse a write
 * @property {AbortSignal} [signal] asks the server to stop
 * @property {(stage: Stage) => void} [onStage]
 * @property {(result: Result) => void} [onProgress] hears of the rows so far, if they come over time
 */

const HANDSHAKE = Uint8Array.of(0x60, 0x60, 0xb0, 0x17, 0, 0, 4, 5, ...new Uint8Array(12));
const VERSION_BYTES = 4;
const MAX_CHUNK_BYTES = 0xffff;
const [MAX_RESULT_MIB, MAX_RECORDS] = [32, 100_000];
const [HELLO, LOGON, RESET, RUN, DISCARD, PULL] = [0x01, 0x6a, 0x0f, 0x10, 0x2f, 0x3f];
const [SUCCESS, RECORD, IGNORED] = ["p", "q", "~"];

/** The server's answer, as opposed to a broken connection. */
export class Failure extends Error {
  /** @param {Entries} metadata */
  constructor(metadata) {
    super(metadata.get("message"));
    this.code = String(metadata.get("code"));
  }
}

/** A statement has ended because its signal asked for that. */
export class Stopped extends Error {
  constructor() {
    super("Stopped");
  }
}

/** @type {(error: unknown, ...codes: string[]) => boolean} */
export const hasCode = (error, ...codes) =>
  error instanceof Failure && codes.some((code) => error.code.endsWith(`.${code}`));

class Connection {
  #socket = new WebSocket(new URL("bolt", location.href).href.replace(/^http/, "ws"));
  /** @type {{rows: Value[][], resolve: (metadata: Entries) => void, reject: (error: Error) => void}[]} */
  #awaited = [];
  /** @type {Uint8Array[]} */
  #chunks = [];
  #unread = new Uint8Array();
  #skip = VERSION_BYTES;
  #resultBytes = 0;
  #opened = new Promise((resolve) => (this.#socket.onopen = resolve));
  /** @type {Error | undefined} */
  ending;

  /** @param {Account} account */
  constructor({ user, password }) {
    this.#socket.binaryType = "arraybuffer";
    this.#socket.onmessage = (event) => this.#receive(new Uint8Array(event.data));
    this.#socket.onclose = () => this.close(new Error("The server cannot be reached"));
    this.#opened.then(() => this.#socket.send(HANDSHAKE));
    this.ready = Promise.all([
      this.#request(HELLO, [{ user_agent: "retegraph-console", bolt_agent: { product: "retegraph-console" } }]),
      this.#request(LOGON, [{ scheme: "basic", principal: user, credentials: password }]),
    ]);
    this.ready.catch((error) => this.close(error));
  }

  /** @param {Error} reason */
  close(reason) {
    this.ending ??= reason;
    this.#socket.close();
    for (const { reject } of this.#awaited.splice(0)) reject(this.ending);
  }

  /**
   * @param {number} tag
   * @param {Sendable[]} fields
   * @param {Value[][]} [rows] gets the records
   * @returns {Promise<Entries>}
   */
  #request(tag, fields, rows = []) {
    if (this.ending) return Promise.reject(this.ending);
    const message = pack(tag, fields);
    this.#opened.then(() => {
      for (let at = 0; at < message.length; at += MAX_CHUNK_BYTES) {
        const chunk = message.subarray(at, at + MAX_CHUNK_BYTES);
        const end = new Uint8Array(at + chunk.length === message.length ? 2 : 0);
        this.#socket.send(joined([Uint8Array.of(chunk.length >> 8, chunk.length), chunk, end]));
      }
    });
    return new Promise((resolve, reject) => this.#awaited.push({ rows, resolve, reject }));
  }

  /** @param {Uint8Array} bytes */
  #receive(bytes) {
    this.#resultBytes += bytes.length;
    if (this.#resultBytes > MAX_RESULT_MIB << 20) {
      return this.close(new Error(`The console shows no result of more than ${MAX_RESULT_MIB} MiB`));
    }
    let input = joined([this.#unread, bytes.subarray(this.#skip)]);
    this.#skip = Math.max(0, this.#skip - bytes.length);
    while (input.length >= 2) {
      const end = 2 + input[0] * 256 + input[1];
      if (input.length < end) break;
      if (end > 2) this.#chunks.push(input.subarray(2, end));
      else if (this.#chunks.length > 0) this.#dispatch(joined(this.#chunks.splice(0)));
      input = input.subarray(end);
    }
    this.#unread = input;
  }

  /** @param {Uint8Array} message */
  #dispatch(message) {
    const { tag, fields } = unpack(message);
    if (tag === RECORD) this.#awaited[0]?.rows.push(fields[0]);
    else if (tag === SUCCESS) this.#awaited.shift()?.resolve(fields[0]);
    else this.#awaited.shift()?.reject(tag === IGNORED ? new Stopped() : new Failure(fields[0]));
  }

  /** @type {Session["run"]} */
  async run(query, parameters = {}, options = {}) {
    const { isReadOnly, signal, onStage } = options;
    await this.ready;
    if (this.ending) throw this.ending;
    if (signal?.aborted) throw new Stopped();
    /** @type {Promise<unknown> | undefined} */
    let resetting;
    const reset = () => (resetting ??= this.#request(RESET, []).catch(() => {}));
    signal?.addEventListener("abort", reset);
    this.#resultBytes = 0;
    try {
      onStage?.("sent");
      const opening = await this.#request(RUN, [query, parameters, isReadOnly ? { mode: "r" } : {}]).catch((error) => {
        if (error !== this.ending) onStage?.("answered");
        throw error;
      });
      onStage?.(opening.get("committed") ? "committed" : "answered");
      return await this.#fetch(opening, options);
    } catch (error) {
      reset();
      throw error;
    } finally {
      signal?.removeEventListener("abort", reset);
      await resetting;
    }
  }

  /**
   * @param {Entries} opening the answer to RUN
   * @param {Options} options
   */
  async #fetch(opening, { maxRows = 1000, signal, onProgress }) {
    /** @type {Value[][]} */
    const rows = [];
    const result = { columns: opening.get("fields"), rows, isCut: false, summary: opening };
    /** @type {(tag: number, n: number) => Promise<Entries>} */
    const demand = async (tag, n) => {
      if (signal?.aborted) throw new Stopped();
      return this.#request(tag, [{ n: BigInt(n) }], rows);
    };
    // One row too many tells a result that is cut from one that just fits.
    const pull = () => demand(PULL, maxRows + 1 - rows.length);
    let closing = await pull();
    while (closing.get("has_more") && rows.length <= maxRows) {
      onProgress?.(result);
      closing = await pull();
    }
    if (closing.get("has_more")) closing = await demand(DISCARD, -1);
    return { ...result, isCut: rows.splice(maxRows).length > 0, summary: new Map([...opening, ...closing]) };
  }
}

/** Connects when it has to, and again after a break. */
export class Session {
  #account;
  /** @type {Connection | undefined} */
  #connection;
  /** @type {Promise<unknown>} */
  #queue = Promise.resolve();

  /** @param {Account} account */
  constructor(account) {
    this.#account = account;
  }

  /**
   * @param {string} query
   * @param {Entries | Record<string, Sendable>} [parameters]
   * @param {Options} [options]
   * @returns {Promise<Result>}
   */
  run(query, parameters, options) {
    if (!this.#connection || this.#connection.ending) this.#connection = new Connection(this.#account);
    const connection = this.#connection;
    const result = this.#queue.then(() => connection.run(query, parameters, options));
    this.#queue = result.catch(() => {});
    return result;
  }

  /**
   * The rows as objects, for the console's own queries.
   * @param {string} query
   * @param {Entries | Record<string, Sendable>} [parameters]
   * @returns {Promise<Record<string, any>[]>}
   */
  async records(query, parameters) {
    const { columns, rows } = await this.run(query, parameters, { maxRows: MAX_RECORDS });
    return rows.map((row) => Object.fromEntries(row.map((value, at) => [columns[at], value])));
  }

  /** Does not wait to learn what has become of a running statement. */
  hangUp() {
    this.#connection?.close(new Error("Stopped waiting for the server"));
  }
}
