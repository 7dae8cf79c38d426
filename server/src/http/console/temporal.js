// Bolt's temporal values, written as Cypher's toString() writes them. Years go far beyond what a Date holds.

const BILLION = 1_000_000_000n;
const DAY_SECONDS = 86_400n;
/** The calendar repeats after 400 years. */
const CYCLE_DAYS = 146_097n;

/** @type {(number: bigint | number, digits?: number) => string} */
const padded = (number, digits = 2) => String(number).padStart(digits, "0");
/** @type {(number: bigint, divisor: bigint) => bigint} */
const remainder = (number, divisor) => ((number % divisor) + divisor) % divisor;
/** @param {bigint} number */
const magnitude = (number) => (number < 0n ? -number : number);

/** @param {bigint} days since 1970 */
function date(days) {
  const inCycle = new Date(Number(remainder(days, CYCLE_DAYS) * DAY_SECONDS) * 1000);
  const year = BigInt(inCycle.getUTCFullYear()) + ((days - remainder(days, CYCLE_DAYS)) / CYCLE_DAYS) * 400n;
  return (year < 0n ? "-" : year > 9999n ? "+" : "") + padded(magnitude(year), 4) + inCycle.toISOString().slice(4, 10);
}

/** @param {bigint} nanos since midnight */
function time(nanos) {
  const seconds = nanos / BILLION;
  const clock = [seconds / 3600n, (seconds / 60n) % 60n, seconds % 60n].map((part) => padded(part)).join(":");
  return `${clock}.${padded(nanos % BILLION, 9)}`.replace(/\.?0*$/, "");
}

/** @param {bigint} seconds */
function offset(seconds) {
  return seconds === 0n ? "Z" : (seconds < 0n ? "-" : "+") + time(magnitude(seconds) * BILLION).replace(/:00$/, "");
}

/** @type {(seconds: bigint, nanos: bigint) => string} */
function localDateTime(seconds, nanos) {
  const ofDay = remainder(seconds, DAY_SECONDS);
  return `${date((seconds - ofDay) / DAY_SECONDS)}T${time(ofDay * BILLION + nanos)}`;
}

/** @type {(seconds: bigint, nanos: bigint, ahead: bigint) => string} */
const dateTime = (seconds, nanos, ahead) => localDateTime(seconds + ahead, nanos) + offset(ahead);

/**
 * Zero where the browser does not know the zone or the year, which still shows the right instant.
 * @param {bigint} seconds
 * @param {string} timeZone
 */
function zoneOffset(seconds, timeZone) {
  try {
    const text = new Date(Number(seconds) * 1000).toLocaleString("en", { timeZone, timeZoneName: "longOffset" });
    const [, sign, hours = 0, minutes = 0, rest = 0] = /GMT([+-])(\d+):(\d+)(?::(\d+))?/.exec(text) ?? [];
    return (sign === "-" ? -1n : 1n) * (BigInt(hours) * 3600n + BigInt(minutes) * 60n + BigInt(rest));
  } catch {
    return 0n;
  }
}

/** @type {(months: bigint, days: bigint, seconds: bigint, nanos: bigint) => string} */
function duration(months, days, seconds, nanos) {
  /** @type {(count: bigint, unit: string) => string} */
  const part = (count, unit) => (count === 0n ? "" : count + unit);
  const minutes = (seconds * BILLION + nanos) / (60n * BILLION);
  const rest = (seconds - minutes * 60n) * BILLION + nanos;
  const decimal = `${magnitude(rest) / BILLION}.${padded(magnitude(rest) % BILLION, 9)}`.replace(/\.?0*$/, "");
  const clock =
    part(minutes / 60n, "H") + part(minutes % 60n, "M") + (rest ? `${rest < 0n ? "-" : ""}${decimal}S` : "");
  const calendar = part(months / 12n, "Y") + part(months % 12n, "M") + part(days, "D");
  return `P${calendar}${clock || !calendar ? `T${clock || "0S"}` : ""}`;
}

/**
 * By the tag of the structure.
 * @type {Record<string, (...fields: any[]) => string>}
 */
export const TEMPORAL_FORMATS = {
  D: date,
  t: time,
  T: (nanos, ahead) => time(nanos) + offset(ahead),
  d: localDateTime,
  I: dateTime,
  i: (seconds, nanos, zone) => `${dateTime(seconds, nanos, zoneOffset(seconds, zone))}[${zone}]`,
  E: duration,
};
