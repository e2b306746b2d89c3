// The admin API, and the shape of what it answers.

/**
 * @typedef {"up" | "draining" | "ejected" | "down" | "disabled"} State
 * @typedef {"enable" | "drain" | "disable"} Order
 *
 * @typedef {object} Backend
 * @property {string} name
 * @property {string} address
 * @property {State} state
 * @property {string | null} reason
 * @property {Order} order
 * @property {number} weight
 * @property {boolean} backup
 * @property {number} requests
 * @property {number} failures
 * @property {number} in_flight
 * @property {{reason: string} | null} ejection
 * @property {Record<string, number>} responses By class of status.
 * @property {{error_rate: number, mean_latency_ms: number, warning: "failing" | "slow" | null}} recent
 *
 * @typedef {object} Totals
 * @property {number} requests
 * @property {number} errors
 *
 * @typedef {{source: string, target: string, up: boolean, error: string | null}} Discovery
 * @typedef {{connections: number, failures: number, bytes_received: number, bytes_sent: number}} Tcp
 *
 * @typedef {object} Pool
 * @property {number} requests
 * @property {number} queued
 * @property {string | null} affinity
 * @property {string} when_all_down
 * @property {Backend[]} backends
 * @property {Discovery | null} [discovery]
 * @property {Tcp | null} [tcp]
 * @property {Record<string, number> | null} [unknown_backend] By result.
 *
 * @typedef {object} Store
 * @property {string} kind
 * @property {boolean} up
 * @property {string | null} last_error
 * @property {number} pins
 * @property {number} [followed_pins]
 * @property {boolean} [caught_up]
 * @property {boolean} [hashing]
 * @property {number} [shards_down]
 * @property {number} queued_writes
 * @property {number} dropped_writes
 * @property {string | null} [role]
 * @property {string | null} [leader]
 *
 * @typedef {object} Certificate
 * @property {"acme" | "file"} source
 * @property {string} name The host name, or the file's path.
 * @property {"valid" | "pending" | "failing" | "expiring" | "expired" | "not_yet_valid"} state
 * @property {number | null} expires_at In seconds since the epoch.
 * @property {number | null} renews_at The time of the next order, or of its retry.
 * @property {number} failures
 * @property {{kind: string, message: string} | null} error
 *
 * @typedef {{le_ms: number, requests: number}} Bucket
 * @typedef {{hits: number, misses: number, size: number, hit_rate: number}} Cache
 * @typedef {{state: string, hits: number, objects: number, bytes: number, limit_bytes: number}} Tier
 *
 * @typedef {object} Stats
 * @property {string} version
 * @property {number} uptime_ms
 * @property {number} connections
 * @property {Totals} totals
 * @property {Bucket[]} latency
 * @property {Record<string, number>} failures
 * @property {Record<string, Cache>} caches
 * @property {Record<string, Tier>} response_tiers
 * @property {Record<string, number>} responses_not_stored
 * @property {{limit_bytes: number, used_bytes: number, pressure: string, refused: Record<string, number>}} memory
 * @property {Store} store
 * @property {{succeeded: number, failed: number, error: string | null, at_uptime_ms: number | null}} reloads
 * @property {Record<string, Pool>} pools
 * @property {Record<string, Totals>} routes
 * @property {Record<string, number>} mirrored
 * @property {Certificate[]} [certificates] An open page may outlive a return to a version without these three.
 * @property {{full: number, resumed: number, openssl: number, quic: number}} [handshakes]
 * @property {{exported: number, dropped: number, error: string | null} | null} [tracing]
 */

/** A late reading is soon replaced by the next. What an operator asks for is worth a longer wait. */
const PATIENCE_MS = { reading: 5000, asked: 30_000 };
const TOKEN = "cirque-token";

/** An answer other than success, as against no answer. */
export class Refusal extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

/** Runs `use` on the tab's storage, which a browser may forbid. @param {(storage: Storage) => unknown} use */
function stored(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

let token = String(stored((storage) => storage.getItem(TOKEN)) ?? "");

export const hasToken = () => token !== "";

/** @param {string} value Empty to forget it. */
export function setToken(value) {
  token = value;
  stored((storage) => storage.setItem(TOKEN, value));
}

/**
 * Targets are relative, so that a proxy in front may serve all this under a prefix.
 * @param {string} method @param {string[]} path @param {string} query
 * @returns {Promise<unknown>}
 */
async function ask(method, path, query = "", patience = PATIENCE_MS.asked) {
  const response = await fetch(path.map(encodeURIComponent).join("/") + query, {
    method,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(patience),
  });
  if (response.ok) return response.json();
  const body = await response.json().catch(() => null);
  throw new Refusal(response.status, body?.error ?? `the answer was ${response.status}`);
}

export const readStats = () => /** @type {Promise<Stats>} */ (ask("GET", ["stats"], "", PATIENCE_MS.reading));

/** @param {string} pool @param {string} backend @param {Order} order */
export const giveOrder = (pool, backend, order) =>
  /** @type {Promise<{state: State}>} */ (ask("POST", ["pools", pool, "backends", backend, order]));

/** @param {string} kind @param {string} value @param {boolean} soft */
export const purge = (kind, value, soft) =>
  /** @type {Promise<{purged: number, shared: boolean, durable?: boolean}>} */ (
    ask("POST", ["cache", "purge"], `?${kind}=${encodeURIComponent(value)}&soft=${soft}`)
  );

/** @param {string} pool @param {string} id */
export const lookUp = (pool, id) =>
  /** @type {Promise<{backend: string}>} */ (ask("GET", ["pools", pool, "sessions", id]));

/** What to tell the operator of a call that failed. @param {unknown} failure */
export function explain(failure) {
  return failure instanceof Refusal ? failure.message : "the balancer did not answer";
}
