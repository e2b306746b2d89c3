// The arithmetic behind the charts.

import assert from "node:assert/strict";
import { test } from "node:test";
import { History, KEPT_MS } from "../../src/admin/dashboard/history.js";

/** @import { Stats } from "../../src/admin/dashboard/api.js" */

/** After this many seconds: requests of up to 10 ms, of up to 20 ms, and longer, which failed. */
function reading(seconds = 0, [quick = 0, slow = 0, failed = 0] = [0]) {
  const totals = { requests: quick + slow + failed, errors: failed };
  const latency = [
    { le_ms: 10, requests: quick },
    { le_ms: 20, requests: quick + slow },
  ];
  const pools = { web: { ...totals, backends: [{ name: "a", requests: quick }] } };
  return /** @type {Stats} */ (/** @type {unknown} */ ({ uptime_ms: seconds * 1000, totals, latency, pools }));
}

test("a point tells only of the time since the reading before", () => {
  const history = new History();
  history.add(reading(10, [5000, 0, 100]), 0);
  history.add(reading(12, [5020, 60, 120]), 1);
  history.add(reading(12, [5020, 60, 120]), 2);

  const point = { time: 1, joined: false, rate: 50, errorRate: 10, errorShare: 0.2, median: 15, p99: 20 };
  assert.deepEqual(history.points, [point]);
  assert.deepEqual([history.rate(5020, "web", "a"), history.rate(1, "web", "new")], [10, null]);
});

test("a restart or a lost connection leaves a gap, and no spike", () => {
  const history = new History();
  const add = (seconds = 0, requests = 0) => history.add(reading(seconds, [requests]), 0);
  for (const seconds of [10, 11, 12, 1, 2]) add(seconds, seconds * 7);
  history.interrupt();
  assert.equal(history.current, undefined);
  add(60, 9000);
  add(61, 9007);

  assert.deepEqual(
    history.points.map(({ rate }) => rate),
    [7, 7, 7, 7],
  );
  assert.deepEqual(
    history.points.map(({ joined }) => joined),
    [false, true, false, false],
  );
});

test("old points are dropped", () => {
  const history = new History();
  for (let seconds = 0; seconds < 1000; seconds++) history.add(reading(seconds), seconds * 1000);

  assert.equal(history.points.length, KEPT_MS / 1000);
});
