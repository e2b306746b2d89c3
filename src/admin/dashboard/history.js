// Rates and percentiles, from the differences between readings of counters.

/** @import { Bucket, Stats } from "./api.js" */

/**
 * What happened between two readings. With no requests there is no share and no latency.
 * @typedef {object} Point
 * @property {number} time
 * @property {boolean} joined Whether it follows on from the point before.
 * @property {number} rate
 * @property {number} errorRate
 * @property {number | null} errorShare
 * @property {number | null} median
 * @property {number | null} p99
 */

export const KEPT_MS = 5 * 60 * 1000;
/** A backend sees few requests in one second, so its rate is taken over this many readings. */
const SMOOTHED_OVER = 5;

export class History {
  /** @type {Point[]} */
  points = [];
  /** The latest readings with no break between them, the oldest first. @type {Stats[]} */
  #run = [];
  /** The oldest one's counts. @type {Map<string, number>} */
  #base = new Map();

  /** Nothing is known of the time until the next reading. */
  interrupt() {
    this.#run = [];
  }

  /** @param {Stats} stats @param {number} time */
  add(stats, time) {
    const last = this.#run.at(-1);
    if (last && stats.uptime_ms === last.uptime_ms) return;
    // Counters fall when the process is replaced, and when a reload removes a pool.
    if (last && follows(stats, last)) {
      this.points.push({ time, joined: this.#run.length > 1, ...between(last, stats) });
    } else {
      this.interrupt();
    }
    this.points = this.points.filter((point) => point.time > time - KEPT_MS);
    this.#run = [...this.#run.slice(-SMOOTHED_OVER), stats];
    this.#base = new Map();
    for (const [name, pool] of Object.entries(this.#run[0]?.pools ?? {})) {
      this.#base.set(`${name}/`, pool.requests);
      for (const backend of pool.backends) this.#base.set(`${name}/${backend.name}`, backend.requests);
    }
  }

  /** The latest point, unless there has been a break since. */
  get current() {
    return this.#run.length > 1 ? this.points.at(-1) : undefined;
  }

  /** Recent requests a second of a pool, or of one of its backends. @param {number} requests @param {string} pool */
  rate(requests, pool, backend = "") {
    const base = this.#base.get(`${pool}/${backend}`);
    const ms = (this.#run.at(-1)?.uptime_ms ?? 0) - (this.#run[0]?.uptime_ms ?? 0);
    return base === undefined || ms === 0 || requests < base ? null : ((requests - base) * 1000) / ms;
  }
}

/** @param {Stats} later @param {Stats} earlier */
function follows(later, earlier) {
  return (
    later.uptime_ms > earlier.uptime_ms &&
    later.totals.requests >= earlier.totals.requests &&
    later.totals.errors >= earlier.totals.errors &&
    Object.keys(earlier.pools).every((name) => Object.hasOwn(later.pools, name))
  );
}

/** @param {Stats} earlier @param {Stats} later */
function between(earlier, later) {
  const seconds = (later.uptime_ms - earlier.uptime_ms) / 1000;
  const requests = later.totals.requests - earlier.totals.requests;
  const errors = later.totals.errors - earlier.totals.errors;
  const buckets = later.latency.map(({ le_ms, requests }, index) => ({
    le_ms,
    requests: requests - (earlier.latency[index]?.requests ?? 0),
  }));
  return {
    rate: requests / seconds,
    errorRate: errors / seconds,
    errorShare: requests ? Math.min(errors / requests, 1) : null,
    median: requests ? timeOfRank(buckets, requests * 0.5) : null,
    p99: requests ? timeOfRank(buckets, requests * 0.99) : null,
  };
}

/** Takes requests to be spread evenly within a bucket, as Prometheus does. @param {Bucket[]} buckets @param {number} rank */
function timeOfRank(buckets, rank) {
  let below = { le_ms: 0, requests: 0 };
  for (const bucket of buckets) {
    if (bucket.requests >= rank) {
      const within = (rank - below.requests) / (bucket.requests - below.requests);
      return below.le_ms + (bucket.le_ms - below.le_ms) * within;
    }
    below = bucket;
  }
  return below.le_ms;
}
