// One backend's row, and the orders that can be given from it.

import { explain, giveOrder } from "./api.js";
import { copyOf, make, part, write } from "./dom.js";
import { count, latency, rounded, UNKNOWN } from "./format.js";

/** @import { Backend, Order, State } from "./api.js" */
/** @import { Tone } from "./dom.js" */
/** @typedef {State | "failing" | "slow"} Condition */

/** The worst first. @type {Record<Condition, Tone>} */
export const TONES = {
  down: "bad",
  ejected: "bad",
  failing: "bad",
  slow: "warn",
  draining: "warn",
  disabled: "idle",
  up: "good",
};
export const CONDITIONS = /** @type {Condition[]} */ (Object.keys(TONES));

/** Its state, unless it is up and doing badly. @param {Backend} backend @returns {Condition} */
export const conditionOf = ({ state, recent }) => (state === "up" && recent.warning) || state;

/** Each button gives its order, and then takes it back. */
const BUTTONS = /** @type {const} */ ([
  ["drain", "Drain"],
  ["disable", "Disable"],
]);
const CLASSES = ["2xx", "3xx", "4xx", "5xx"];
const NOTICE_MS = 8000;

let noticeTimer = 0;

/** @param {string} text @param {Tone} tone */
function notify(text, tone) {
  write(part("#notice"), text, tone);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => write(part("#notice"), ""), NOTICE_MS);
}

/** An ejected backend is still used when there is no other. @param {Backend} backend */
export const takesRequests = ({ state }) => state === "up" || state === "ejected";

export class BackendRow {
  element = make("tr", "", copyOf("backend"));
  /** @type {Order} */
  #order = "enable";
  #isLast = false;

  /** @param {string} pool @param {string} name */
  constructor(pool, name) {
    this.pool = pool;
    this.name = name;
    write(part(".name", this.element), name);
    for (const [order] of BUTTONS) {
      part(`.${order}`, this.element).addEventListener("click", (event) => {
        // The second click of a double click would take the order back.
        if (event.detail < 2) this.#give(this.#order === order ? "enable" : order);
      });
    }
  }

  /** @param {Backend} backend @param {number | null} rate @param {number} serving How many of its pool take requests. */
  update(backend, rate, serving) {
    const cell = (/** @type {string} */ selector) => part(selector, this.element);
    const { address, weight, backup, responses, recent } = backend;
    const condition = conditionOf(backend);
    const details = [address !== this.name && address, weight !== 1 && `weight ${weight}`, backup && "backup"];
    this.#order = backend.order;
    this.#isLast = serving === 1 && takesRequests(backend);
    write(cell(".address"), details.filter(Boolean).join(" · "));
    write(cell(".state"), condition, TONES[condition]);
    write(
      cell(".reason"),
      [backend.reason, condition === "ejected" && `(${backend.ejection?.reason})`].filter(Boolean).join(" "),
    );
    write(cell(".rate"), rate === null ? UNKNOWN : rounded(rate));
    write(cell(".in-flight"), count(backend.in_flight));
    write(cell(".failed"), count(backend.failures));
    for (const name of CLASSES) write(cell(`.status-${name}`), count(responses[name] ?? 0));
    write(cell(".latency"), recent.mean_latency_ms ? latency(recent.mean_latency_ms) : UNKNOWN);
    for (const [order, usual] of BUTTONS) {
      const [button, given] = [cell(`.${order}`), backend.order === order];
      const label = given ? "Enable" : usual;
      write(button, label);
      button.classList.toggle("primary", given);
      button.setAttribute("aria-label", `${label} ${this.name} of ${this.pool}`);
    }
  }

  /** @param {Order} order */
  async #give(order) {
    const who = `${this.name} of ${this.pool}`;
    const warning = `No other backend of ${this.pool} takes new requests. Really ${order} ${this.name}?`;
    if (order !== "enable" && this.#isLast && !confirm(warning)) return;
    try {
      const { state } = await giveOrder(this.pool, this.name, order);
      notify(`${who} is ${state}, on this replica.`, "idle");
    } catch (failure) {
      notify(`The order to ${order} ${who} is not confirmed: ${explain(failure)}.`, "bad");
    }
    dispatchEvent(new Event("ordered"));
  }
}
