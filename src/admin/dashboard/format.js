// Numbers, as people read them.

export const UNKNOWN = "–";

const whole = new Intl.NumberFormat("en");
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const twoDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });

/** @param {number} value */
export const count = (value) => (value < 1e6 ? whole : compact).format(value);

/** @param {number} value */
export const rounded = (value) => (value < 10 ? twoDigits.format(value) : count(Math.round(value)));

/** @param {number} value @param {string} noun */
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** Never 100% for what falls short of it. @param {number} ratio */
export const percent = (ratio) => (ratio >= 0.995 && ratio < 1 ? ">99%" : `${rounded(ratio * 100)}%`);

/** @param {number} ms */
export const latency = (ms) => (ms < 1000 ? `${rounded(ms)} ms` : `${rounded(ms / 1000)} s`);

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), 3);
  return `${rounded(value / 1024 ** power)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/** @param {number} ms */
export function span(ms) {
  const seconds = Math.max(Math.floor(ms / 1000), 0);
  const minutes = Math.floor(seconds / 60);
  const hours = Math.floor(minutes / 60);
  if (minutes === 0) return `${seconds} s`;
  if (hours === 0) return `${minutes} min`;
  return hours < 24 ? `${hours} h ${minutes % 60} min` : `${Math.floor(hours / 24)} d ${hours % 24} h`;
}

/** @param {number} time In milliseconds since the epoch. */
export const clock = (time) => new Date(time).toLocaleTimeString();
