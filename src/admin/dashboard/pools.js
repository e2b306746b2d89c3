// The pools and their backends: filtered, problems first, and a screenful at a time.

import { BackendRow, CONDITIONS, conditionOf, takesRequests } from "./backend.js";
import { copyOf, find, List, More, make, part, write } from "./dom.js";
import { bytes, count, counted, rounded } from "./format.js";

/** @import { Backend, Pool, Stats } from "./api.js" */
/** @import { History } from "./history.js" */

/** For this long after the pointer moves over the rows, none slips from under it. */
const HOLD_MS = 3000;

const filter = find("#filter", HTMLInputElement);
const onlyProblems = find("#only-problems", HTMLInputElement);

let heldUntil = 0;
let redraw = () => {};

function rearrange() {
  heldUntil = 0;
  redraw();
}

/** @param {Pool} pool */
export const isDiscoveryFailing = ({ discovery }) => discovery?.up === false;

/** @param {Pool} pool */
function discoveryFailure(pool) {
  if (!isDiscoveryFailing(pool)) return "";
  const effect = pool.backends.length > 0 ? "these backends may be out of date" : "the pool has no backends";
  return `Discovery is failing, so ${effect}: ${pool.discovery?.error ?? "the source has not answered yet"}`;
}

/** @param {Pool} pool */
function tcpTraffic({ tcp }) {
  if (!tcp) return "";
  const moved = `${bytes(tcp.bytes_received)} from clients · ${bytes(tcp.bytes_sent)} to clients`;
  return `TCP: ${counted(tcp.connections, "connection")} · ${count(tcp.failures)} failed · ${moved}`;
}

/** @param {Pool} pool */
function unknownBackends({ unknown_backend }) {
  const seen = Object.entries(unknown_backend ?? {}).filter(([, number]) => number > 0);
  const results = seen.map(([result, number]) => `${count(number)} ${result.replaceAll("_", " ")}`);
  return seen.length > 0 ? `Sessions of backends unknown here: ${results.join(" · ")}` : "";
}

class PoolView {
  element = make("section", "pool", copyOf("pool"));
  #more = new More(part(".more", this.element), "backend", rearrange);

  /** @param {string} name */
  constructor(name) {
    this.name = name;
    this.rows = new List(part("tbody", this.element), (backend) => new BackendRow(name, backend));
    write(part("h3", this.element), name);
    part("table", this.element).setAttribute("aria-label", `Backends of ${name}`);
  }

  /** @param {Pool} pool @param {Backend[]} matches @param {History} history @param {boolean} hold */
  update(pool, matches, history, hold) {
    const { backends, affinity, queued, discovery } = pool;
    const up = backends.filter(({ state }) => state === "up").length;
    const serving = backends.filter(takesRequests).length;
    const troubled = isDiscoveryFailing(pool) || backends.some((it) => conditionOf(it) !== "up");
    const tone = serving === 0 ? "bad" : troubled ? "warn" : "good";
    write(part(".standing", this.element), `${count(up)} of ${count(backends.length)} up`, tone);

    const rate = pool.tcp && pool.requests === 0 ? null : history.rate(pool.requests, this.name);
    const facts = [
      affinity && `affinity: ${affinity}`,
      rate !== null && `${rounded(rate)} requests/s`,
      queued > 0 && `${count(queued)} queued`,
    ];
    write(part(".facts", this.element), facts.filter(Boolean).join(" · "));
    write(part(".discovery-failure", this.element), discoveryFailure(pool));
    write(part(".discovery", this.element), discovery ? `Discovery: ${discovery.source} ${discovery.target}` : "");
    write(part(".tcp", this.element), tcpTraffic(pool));
    write(part(".unknown-backend", this.element), unknownBackends(pool));

    const shown = this.rows.show(hold ? backends : matches, this.#more.limit, hold);
    for (const [row, backend] of shown) {
      row.update(backend, history.rate(backend.requests, this.name, backend.name), serving);
    }
    this.#more.offer(matches.length - shown.length);
  }
}

const pools = new List(part("#pools"), (name) => new PoolView(name));
const morePools = new More(part("#more-pools"), "pool", rearrange);

/** Lower is worse. One that is up with a reason has begun to fail its probes. @param {Backend} backend */
const rank = (backend) => CONDITIONS.indexOf(conditionOf(backend)) + (backend.reason === null ? 1 : 0);
const SOUND = CONDITIONS.length;

/** @param {string} name @param {Pool} pool @param {string[]} words */
function select(name, pool, words) {
  const wanted = (/** @type {Backend} */ backend) => {
    const text = `${name} ${backend.name} ${backend.address} ${conditionOf(backend)} ${backend.reason ?? ""}`;
    return (
      words.every((word) => text.toLowerCase().includes(word)) && !(onlyProblems.checked && rank(backend) === SOUND)
    );
  };
  const matches = pool.backends.filter(wanted).sort((a, b) => rank(a) - rank(b));
  const first = !pool.backends.some(takesRequests) || isDiscoveryFailing(pool);
  // A pool that is empty, or whose source fails, is a problem itself, though no backend of it may match.
  const isProblem = pool.backends.length === 0 || isDiscoveryFailing(pool);
  const named = isProblem && words.every((word) => name.toLowerCase().includes(word));
  const [worst] = matches;
  return { name, pool, matches, wanted: named || worst !== undefined, rank: worst && !first ? rank(worst) : -1 };
}

/** @param {Stats} stats @param {History} history */
export function showPools(stats, history) {
  redraw = () => showPools(stats, history);
  const hold = performance.now() < heldUntil;
  const words = filter.value.toLowerCase().split(/\s+/);
  const all = Object.entries(stats.pools).map(([name, pool]) => select(name, pool, words));
  const wanted = all.filter((each) => each.wanted).sort((a, b) => a.rank - b.rank);
  const shown = pools.show(hold ? all : wanted, morePools.limit, hold);
  for (const [view, { pool, matches }] of shown) view.update(pool, matches, history, hold);
  morePools.offer(wanted.length - shown.length);
  const none = all.length === 0 ? "There are no pools." : "No backend matches.";
  write(part("#no-backends"), shown.length === 0 ? none : "");
}

filter.addEventListener("input", rearrange);
onlyProblems.addEventListener("change", rearrange);
part("#pools").addEventListener("pointermove", () => {
  heldUntil = performance.now() + HOLD_MS;
});
addEventListener("keydown", (event) => {
  const typing = event.target instanceof HTMLInputElement && event.target.type !== "checkbox";
  if (event.key !== "/" || typing || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  filter.focus();
});
