// The three charts of traffic.

import { copyOf, fill, find, make, part, write } from "./dom.js";
import { clock, latency, percent, rounded, span, UNKNOWN } from "./format.js";
import { KEPT_MS } from "./history.js";

/** @import { History, Point } from "./history.js" */

/**
 * @typedef {object} Series
 * @property {Exclude<keyof Point, "time" | "joined">} key
 * @property {string} label
 * @property {(value: number) => string} format
 * @property {"first" | "second"} [line] Left out for a figure that is not drawn.
 */

/** The `viewBox` of the plot. */
const [WIDTH, HEIGHT] = [1000, 100];
const MINUTE_MS = 60 * 1000;

class Chart {
  /** How far across the plot the pointer is, from 0 to 1. @type {number | null} */
  #pointer = null;
  #redraw = () => {};

  /** @param {string} selector @param {string} title @param {[Series, ...Series[]]} series */
  constructor(selector, title, series) {
    this.figure = part(selector);
    this.series = series;
    this.figure.append(copyOf("chart"));
    write(part("h2", this.figure), title);
    const plot = part(".plot", this.figure);
    plot.addEventListener("pointermove", (event) => {
      this.#pointer = (event.clientX - plot.getBoundingClientRect().left) / plot.clientWidth;
      this.#redraw();
    });
    plot.addEventListener("pointerleave", () => {
      this.#pointer = null;
      this.#redraw();
    });
  }

  /** @param {History} history @param {number} now */
  draw(history, now) {
    this.#redraw = () => this.draw(history, now);
    const age = now - (history.points[0]?.time ?? now);
    const width = Math.min(Math.max(Math.ceil(age / MINUTE_MS), 1) * MINUTE_MS, KEPT_MS);
    const points = history.points.filter((point) => point.time >= now - width);
    const x = (/** @type {Point} */ point) => WIDTH * (1 - (now - point.time) / width);
    const lines = this.series.filter((series) => series.line);
    const top = roundUp(Math.max(0, ...lines.flatMap(({ key }) => points.map((point) => point[key] ?? 0))));

    for (const { key, line } of lines) {
      const runs = unbroken(points, key).map((run) =>
        run.map((point) => ({ x: x(point), y: HEIGHT * (1 - (point[key] ?? 0) / top) })),
      );
      // The closing step of no length makes a dot of a point that stands alone.
      this.#trace(`.${line}`, runs.map((run) => `M${through(run)}h0`).join(""));
      if (line !== "first") continue;
      this.#trace(".area", runs.map((run) => `M${through(run)}V${HEIGHT}H${run[0]?.x}Z`).join(""));
    }
    write(part(".top", this.figure), this.series[0].format(top));
    write(part(".from", this.figure), `${span(width)} ago`);

    const pointer = this.#pointer;
    const distance = (/** @type {Point} */ point) => Math.abs(x(point) - (pointer ?? 0) * WIDTH);
    const chosen = pointer === null ? undefined : points.sort((a, b) => distance(a) - distance(b))[0];
    this.#trace(".cursor", chosen ? `M${x(chosen)} 0V${HEIGHT}` : "");
    write(part(".when", this.figure), chosen ? clock(chosen.time) : "");
    this.#read(chosen ?? history.current);
  }

  /** @param {string} selector @param {string} path */
  #trace(selector, path) {
    find(`path${selector}`, SVGPathElement, this.figure).setAttribute("d", path);
  }

  /** @param {Point | undefined} point */
  #read(point) {
    const readings = this.series.map(({ key, label, format, line }) => {
      const value = point?.[key] ?? null;
      return make("span", line ?? "", make("strong", "", value === null ? UNKNOWN : format(value)), ` ${label}`);
    });
    fill(part(".readings", this.figure), readings);
  }
}

/** @param {Point[]} points @param {Series["key"]} key */
function unbroken(points, key) {
  /** @type {Point[][]} */
  const runs = [[]];
  for (const point of points) {
    if (!point.joined || point[key] === null) runs.push([]);
    if (point[key] !== null) runs.at(-1)?.push(point);
  }
  return runs.filter((run) => run.length > 0);
}

/** @param {{x: number, y: number}[]} run */
const through = (run) => run.map(({ x, y }) => `${x.toFixed(1)} ${y.toFixed(1)}`).join("L");

/** To 1, 2 or 5 times a power of ten. @param {number} value */
function roundUp(value) {
  if (value <= 0) return 1;
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10);
}

export const charts = [
  new Chart("#rate", "Requests", [{ key: "rate", label: "a second", format: rounded, line: "first" }]),
  new Chart("#errors", "Errors (5xx)", [
    { key: "errorRate", label: "a second", format: rounded, line: "first" },
    { key: "errorShare", label: "of requests", format: percent },
  ]),
  new Chart("#latency", "Latency", [
    { key: "median", label: "median", format: latency, line: "first" },
    { key: "p99", label: "p99", format: latency, line: "second" },
  ]),
];
