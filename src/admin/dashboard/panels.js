// The verdict, the caches, the store, memory, the last reload, traces, the failures, and the routes that have names.

import { CONDITIONS, conditionOf, takesRequests } from "./backend.js";
import { certificateTroubles } from "./certificates.js";
import { fill, make, part, write } from "./dom.js";
import { bytes, count, counted, percent, span, UNKNOWN } from "./format.js";
import { isDiscoveryFailing } from "./pools.js";

/** @import { Stats } from "./api.js" */
/** @import { Tone } from "./dom.js" */

/** @type {Record<string, string>} */
const STORES = {
  memory: "In this process",
  redis: "Redis",
  sentinel: "Redis with Sentinel",
  cluster: "Redis Cluster",
  peers: "Peers",
};
const POOLS_NAMED = 3;
const TIERS = ["memory", "disk", "shared"];
const REASONS_SHOWN = 5;
const ROUTES_SHOWN = 12;

/** @param {[string, unknown][]} pools */
const named = (pools) =>
  pools.length > POOLS_NAMED ? counted(pools.length, "pool") : pools.map(([name]) => name).join(", ");

/** What matters most, in one line. @param {Stats} stats @returns {{text: string, tone: Tone}} */
export function verdict({ pools, store, memory, reloads, response_tiers, certificates = [], tracing }) {
  const backends = Object.values(pools).flatMap((pool) => pool.backends);
  const out = Object.entries(pools).filter(([, pool]) => !pool.backends.some(takesRequests));
  const tried = out.filter(
    ([, pool]) => pool.when_all_down === "try" && pool.backends.some((it) => it.state === "down"),
  );
  const refusing = out.filter((pool) => !tried.includes(pool));
  const undiscovered = Object.entries(pools).filter(([, pool]) => isDiscoveryFailing(pool));
  const states = CONDITIONS.flatMap((condition) => {
    const number = backends.filter((backend) => conditionOf(backend) === condition).length;
    return number > 0 && condition !== "up" ? `${counted(number, "backend")} ${condition}` : [];
  });
  const troubles = certificateTroubles(certificates);
  const problems = [
    refusing.length > 0 && `No backend serves ${named(refusing)}`,
    tried.length > 0 && `Backends that are down serve ${named(tried)}`,
    undiscovered.length > 0 && `Discovery is failing for ${named(undiscovered)}`,
    !store.up && "The store is down",
    memory.pressure !== "low" && "Memory is short",
    Object.values(response_tiers).some(({ state }) => state === "failing") && "A tier of the response cache is failing",
    reloads.error !== null && "The last reload failed",
    tracing?.error && "Spans cannot be exported",
    ...troubles.map(({ text }) => text),
    ...states,
  ].filter(Boolean);
  const grave = out.length > 0 || !store.up || troubles.some(({ tone }) => tone === "bad");
  if (problems.length > 0) return { text: problems.join(" · "), tone: grave ? "bad" : "warn" };
  const text = ["Running, with no backends", "The backend is up"][backends.length];
  return { text: text ?? `All ${count(backends.length)} backends are up`, tone: "good" };
}

/** @param {string} title @param {string} state @param {Tone} tone */
function heading(title, state, tone) {
  const badge = make("span", "state");
  write(badge, state, tone);
  return make("div", "toolbar", make("h2", "", title), badge);
}

/** Leaves out what has no value. @param {[string, string | number | null | undefined][]} pairs */
function facts(pairs) {
  const entries = pairs.flatMap(([name, value]) =>
    value ? [make("dt", "", name), make("dd", "", typeof value === "number" ? count(value) : value)] : [],
  );
  return make("dl", "", ...entries);
}

/** @param {Stats} stats */
function showCaches({ caches }) {
  const rows = Object.entries(caches).map(([name, { hits, misses, size, hit_rate }]) => {
    const meter = make("div", "meter");
    meter.style.setProperty("--share", `${Math.round(hit_rate * 100)}%`);
    return make(
      "tr",
      "",
      Object.assign(make("th", "", name), { scope: "row" }),
      make("td", "bar", meter),
      make("td", "number", hits + misses > 0 ? percent(hit_rate) : UNKNOWN),
      make("td", "number", count(size)),
    );
  });
  fill(part("#caches"), rows);
}

/** @param {Stats} stats */
function showTiers({ response_tiers }) {
  const tiers = Object.entries(response_tiers).sort(([a], [b]) => TIERS.indexOf(a) - TIERS.indexOf(b));
  const troubles = tiers.flatMap(([name, { state }]) => (state === "up" ? [] : `${name} ${state}`));
  /** @type {[string, string][]} */
  const lines = tiers.map(([name, { hits, objects, bytes: used, limit_bytes }]) => [
    name,
    `${counted(hits, "hit")}; ${count(objects)} in ${bytes(used)} of ${bytes(limit_bytes)}`,
  ]);
  const title = heading("Response cache", troubles.join(", ") || "up", troubles.length > 0 ? "warn" : "good");
  fill(part("#tiers"), [title, facts(lines)]);
}

/** @param {Stats} stats */
function showNotStored({ responses_not_stored }) {
  const reasons = Object.entries(responses_not_stored).sort((a, b) => b[1] - a[1]);
  const total = reasons.reduce((sum, [, number]) => sum + number, 0);
  const title = heading("Responses not stored", count(total), "idle");
  part("#not-stored").hidden = total === 0;
  fill(part("#not-stored"), [title, facts(reasons.slice(0, REASONS_SHOWN))]);
}

/** @param {Stats} stats */
function showStore({ store }) {
  fill(part("#store"), [
    heading("Store", store.up ? "up" : "down", store.up ? "good" : "bad"),
    facts([
      ["Kind", STORES[store.kind] ?? store.kind],
      ["Role", store.role],
      ["Leader", store.leader],
      ["Pins held here", count(store.pins)],
      ["Pins followed", store.followed_pins],
      ["Knows every pin", store.followed_pins ? (store.caught_up ? "yes" : "no") : null],
      ["Primaries down", store.kind === "cluster" ? store.shards_down : null],
      ["New keys", store.hashing ? "placed by hashing" : null],
      ["Writes waiting", store.queued_writes],
      ["Writes dropped", store.dropped_writes],
      [store.up ? "Earlier error" : "Error", store.last_error],
    ]),
  ]);
}

/** @param {Stats} stats */
function showMemory({ memory: { limit_bytes, used_bytes, pressure, refused } }) {
  const use = `${bytes(used_bytes)} of ${bytes(limit_bytes)}`;
  const title = heading("Memory budget", use, pressure === "low" ? "good" : "warn");
  fill(part("#memory"), [title, facts(Object.entries(refused).map(([what, number]) => [`Refused: ${what}`, number]))]);
}

/** @param {Stats} stats */
function showReload({ reloads: { succeeded, failed, error, at_uptime_ms }, uptime_ms }) {
  if (at_uptime_ms === null) return fill(part("#reload"), [heading("Last reload", "none yet", "idle")]);
  const age = span(uptime_ms - at_uptime_ms);
  const tally = make("p", "quiet", `${age} ago. In all, ${count(succeeded)} succeeded and ${count(failed)} failed.`);
  if (error === null) return fill(part("#reload"), [heading("Last reload", "succeeded", "good"), tally]);
  fill(part("#reload"), [
    heading("Last reload", "failed", "bad"),
    Object.assign(make("pre", "", error), { tabIndex: 0 }),
    make("p", "", "The config from before is still in service."),
    tally,
  ]);
}

/** @param {Stats} stats */
function showTraces({ tracing }) {
  part("#traces").hidden = !tracing;
  if (!tracing) return;
  const { exported, dropped, error } = tracing;
  fill(part("#traces"), [
    error === null ? heading("Traces", "on", "good") : heading("Traces", "failing", "warn"),
    facts([
      ["Spans exported", count(exported)],
      ["Spans dropped", count(dropped)],
      ["Error", error],
    ]),
  ]);
}

/** @param {Stats} stats */
function showFailures({ failures }) {
  const seen = Object.entries(failures).filter(([, number]) => number > 0);
  const total = seen.reduce((sum, [, number]) => sum + number, 0);
  const title = heading("Requests ended by Cirque", total > 0 ? count(total) : "none", "idle");
  fill(part("#failures"), [title, facts(seen.sort((a, b) => b[1] - a[1]))]);
}

/** Those with the most errors come first, and then the busiest. @param {Stats} stats */
function showRoutes({ routes }) {
  const all = Object.entries(routes).sort(([, a], [, b]) => b.errors - a.errors || b.requests - a.requests);
  const shown = all.length > ROUTES_SHOWN ? `${ROUTES_SHOWN} of ${count(all.length)}` : count(all.length);
  /** @type {[string, string][]} */
  const lines = all
    .slice(0, ROUTES_SHOWN)
    .map(([name, { requests, errors }]) => [name, `${counted(requests, "request")}, ${counted(errors, "error")}`]);
  part("#routes").hidden = all.length === 0;
  fill(part("#routes"), [heading("Named routes", shown, "idle"), facts(lines)]);
}

/** @param {Stats} stats */
function showMirrored({ mirrored }) {
  const total = Object.values(mirrored).reduce((sum, number) => sum + number, 0);
  part("#mirrored").hidden = total === 0;
  fill(part("#mirrored"), [heading("Mirrored requests", count(total), "idle"), facts(Object.entries(mirrored))]);
}

/** @param {Stats} stats */
export function showPanels(stats) {
  const { version, uptime_ms, connections } = stats;
  write(part("#process"), `${version} · up ${span(uptime_ms)} · ${counted(connections, "connection")}`);
  for (const show of [showCaches, showTiers, showNotStored, showTraces]) show(stats);
  for (const show of [showStore, showMemory, showReload, showFailures, showRoutes, showMirrored]) show(stats);
}
