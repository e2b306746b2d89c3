// The listeners' certificates, problems first, and the handshakes made with them.

import { copyOf, List, More, make, part, write } from "./dom.js";
import { count, counted, span, UNKNOWN } from "./format.js";

/** @import { Certificate, Stats } from "./api.js" */
/** @import { Tone } from "./dom.js" */

/** @typedef {Certificate["state"] | "missing"} Condition */

/** The worst comes first. @type {Record<Condition, Tone>} */
const TONES = {
  missing: "bad",
  expired: "bad",
  not_yet_valid: "bad",
  expiring: "warn",
  failing: "warn",
  pending: "idle",
  valid: "good",
};
const CONDITIONS = /** @type {Condition[]} */ (Object.keys(TONES));

/** A failed order matters far more when there is nothing to serve meanwhile. @param {Certificate} certificate */
const conditionOf = ({ state, expires_at }) => (state === "failing" && expires_at === null ? "missing" : state);

/** @param {Condition} condition */
const inWords = (condition) => condition.replaceAll("_", " ");

/** How many are in each condition but `valid`, the worst first. @param {Certificate[]} certificates */
export function certificateTroubles(certificates) {
  return CONDITIONS.flatMap((condition) => {
    const number = certificates.filter((it) => conditionOf(it) === condition).length;
    if (number === 0 || condition === "valid") return [];
    return { text: `${counted(number, "certificate")} ${inWords(condition)}`, tone: TONES[condition] };
  });
}

/** @param {HTMLElement} cell @param {number | null} seconds Since the epoch. */
function writeTime(cell, seconds) {
  const ahead = (seconds ?? 0) * 1000 - Date.now();
  write(cell, seconds === null ? UNKNOWN : ahead < 0 ? `${span(-ahead)} ago` : `in ${span(ahead)}`);
  cell.title = seconds === null ? "" : new Date(seconds * 1000).toLocaleString();
}

class CertificateRow {
  element = make("tr", "", copyOf("certificate"));

  /** @param {Certificate} certificate */
  update(certificate) {
    const { name, source, expires_at, renews_at, failures, error } = certificate;
    const cell = (/** @type {string} */ selector) => part(selector, this.element);
    const condition = conditionOf(certificate);
    const repeats = failures > 1 ? ` (${count(failures)} in a row)` : "";
    write(cell(".subject"), name);
    write(cell(".source"), source);
    write(cell(".state"), inWords(condition), TONES[condition]);
    writeTime(cell(".expiry"), expires_at);
    writeTime(cell(".next-order"), renews_at);
    write(cell(".error"), error ? `${error.kind}${repeats}: ${error.message}` : "");
  }
}

let redraw = () => {};

const panel = part("#certificates");
const rows = new List(part("tbody", panel), () => new CertificateRow());
const more = new More(part(".more", panel), "certificate", () => redraw());

/** @param {Stats} stats */
export function showCertificates(stats) {
  redraw = () => showCertificates(stats);
  const { certificates = [], handshakes } = stats;
  panel.hidden = certificates.length === 0;

  const valid = certificates.filter(({ state }) => state === "valid").length;
  const tone = certificateTroubles(certificates)[0]?.tone ?? "good";
  write(part(".tally", panel), `${count(valid)} of ${count(certificates.length)} valid`, tone);
  const { full = 0, resumed = 0, openssl = 0, quic = 0 } = handshakes ?? {};
  const kinds = `${count(full)} full · ${count(resumed)} resumed · ${count(openssl)} by OpenSSL · ${count(quic)} QUIC`;
  write(part("#handshakes"), `Handshakes: ${kinds}`);

  const all = certificates.map((certificate) => ({
    name: `${certificate.source} ${certificate.name}`,
    rank: CONDITIONS.indexOf(conditionOf(certificate)),
    certificate,
  }));
  all.sort((a, b) => a.rank - b.rank || (a.certificate.expires_at ?? 0) - (b.certificate.expires_at ?? 0));
  const shown = rows.show(all, more.limit, false);
  for (const [row, { certificate }] of shown) row.update(certificate);
  more.offer(all.length - shown.length);
}
