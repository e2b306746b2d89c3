// Reads the statistics every second, and says so when it cannot.

import { explain, hasToken, Refusal, readStats, setToken } from "./api.js";
import { showCertificates } from "./certificates.js";
import { charts } from "./chart.js";
import { find, part, write } from "./dom.js";
import { clock, span } from "./format.js";
import { History } from "./history.js";
import { showPanels, verdict } from "./panels.js";
import { showPools } from "./pools.js";
import { offerPools } from "./tools.js";

/** @import { Stats } from "./api.js" */

const EVERY_MS = 1000;
const WHILE_HIDDEN_MS = 10_000;
/** The same reading for longer than this, as from a long `caches.stats.ttl`, is not called live. */
const LIVE_WITHIN_MS = 5000;

const history = new History();
const token = find("#token", HTMLInputElement);

/** The reading on show, and when it first came. @type {{uptime: number, time: number} | null} */
let shown = null;
let timer = 0;
let latestPoll = 0;

async function poll() {
  clearTimeout(timer);
  const turn = ++latestPoll;
  try {
    const stats = await readStats();
    if (turn !== latestPoll) return;
    show(stats);
  } catch (failure) {
    if (turn !== latestPoll) return;
    history.interrupt();
    if (failure instanceof Refusal && failure.status === 401) return askForToken(hasToken());
    showLoss(failure);
  }
  for (const chart of charts) chart.draw(history, Date.now());
  timer = setTimeout(poll, document.hidden ? WHILE_HIDDEN_MS : EVERY_MS);
}

/** @param {"board" | "sign-in"} view @param {string} title @param {string} loss */
function present(view, title, loss = "") {
  part("#board").hidden = view !== "board" || shown === null;
  part("#board").classList.toggle("stale", loss !== "");
  part("#sign-in").hidden = view !== "sign-in";
  part("#sign-out").hidden = !hasToken();
  write(part("#lost"), loss);
  document.title = `${title} · Cirque at ${location.host}`;
}

/** @param {Stats} stats */
function show(stats) {
  const now = Date.now();
  if (shown?.uptime !== stats.uptime_ms) shown = { uptime: stats.uptime_ms, time: now };
  const { text, tone } = verdict(stats);
  present("board", text);
  write(part("#verdict"), text, tone);
  if (now - shown.time < LIVE_WITHIN_MS) write(part("#link"), "Live", "good");
  else write(part("#link"), `Cached at ${clock(shown.time)}`, "warn");
  history.add(stats, now);
  showPools(stats, history);
  showCertificates(stats);
  showPanels(stats);
  offerPools(stats);
}

/** @param {unknown} failure */
function showLoss(failure) {
  const figures = shown ? ` The figures below are from ${clock(shown.time)}.` : "";
  present("board", "Not connected", `Not connected: ${explain(failure)}.${figures} Still trying.`);
  write(part("#link"), "Not connected", "bad");
  write(part("#verdict"), "The present state is unknown", "idle");
  write(part("#process"), shown ? `last reading ${span(Date.now() - shown.time)} ago` : "");
}

/** @param {boolean} refused Whether a token was tried. */
function askForToken(refused) {
  setToken("");
  shown = null;
  present("sign-in", "Sign in");
  write(part("#link"), "Signed out", "idle");
  write(part("#process"), "");
  write(part("#sign-in-result"), refused ? "That token was refused." : "", "bad");
  token.focus();
}

part("#sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  const value = token.value.trim();
  token.value = "";
  // No token has other characters, and `fetch` would throw on some as if the network had failed.
  if (!/^[!-~]+$/.test(value)) return askForToken(true);
  setToken(value);
  poll();
});
part("#sign-out").addEventListener("click", () => {
  setToken("");
  location.reload();
});
document.addEventListener("visibilitychange", () => {
  if (!document.hidden && part("#sign-in").hidden) poll();
});
addEventListener("ordered", poll);
poll();
