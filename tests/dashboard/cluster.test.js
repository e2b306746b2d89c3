// Discovery, TCP pools, sessions of unknown backends, and traces.

import assert from "node:assert/strict";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { PROBED_ONCE, scenario, shows } from "./setting.js";

const MARKUP = "<img src=x onerror=alert(1)>";

scenario("a pool shows its source, and comes first while that fails", async (setting) => {
  const [a, b] = [await setting.origin("a"), await setting.origin("b")];
  const list = join(setting.directory, "web.yaml");
  writeFileSync(list, JSON.stringify([a.backend]));
  const cirque = await setting.cirque({
    pools: {
      api: { backends: [a.backend], health: PROBED_ONCE },
      web: { discovery: { file: "web.yaml" }, health: PROBED_ONCE },
    },
    routes: [{ pool: "web" }],
  });
  const page = await setting.open(cirque.admin);
  await shows(page.locator(".discovery"), /^Discovery: file \S*web\.yaml$/);
  await shows(page.locator("h3"), /^api web$/);

  rmSync(list);
  await shows(page.locator("#verdict"), /^Discovery is failing for web$/);
  await shows(page.locator(".discovery-failure"), /^Discovery is failing, so these backends may be out of date: \S/);
  await shows(page.locator("h3"), /^web api$/);

  writeFileSync(list, JSON.stringify([a.backend, b.backend]));
  await shows(page.locator("#verdict"), /^All 3 backends are up$/);
  await shows(page.locator(".discovery-failure"), /^$/);
});

scenario("a TCP pool shows its connections and bytes", async (setting) => {
  const { backend } = await setting.origin("a");
  const cirque = await setting.cirque({
    listeners: [{ address: "127.0.0.1:0", tcp: { pool: "db" } }],
    pools: { db: { backends: [backend], health: PROBED_ONCE } },
  });
  const page = await setting.open(cirque.admin);
  await shows(page.locator(".tcp"), /^TCP: 0 connections · 0 failed · 0 B from clients · 0 B to clients$/);

  await (await fetch(cirque.front, { method: "POST", body: "x".repeat(5000) })).text();

  await shows(page.locator(".tcp"), /^TCP: 1 connection · 0 failed · 5(\.\d)? KiB from clients · \d{3} B to clients$/);
});

scenario("spans that are dropped are shown, with the collector's error", async (setting) => {
  const [{ backend }, collector] = [await setting.origin("a"), await setting.origin("")];
  const cirque = await setting.cirque({
    tracing: { otlp: `http://${collector.address}` },
    pools: { web: { backends: [backend], health: PROBED_ONCE } },
  });
  const page = await setting.open(cirque.admin);

  await cirque.get("/");
  await shows(page.locator("#traces"), /^Traces on Spans exported 2 Spans dropped 0$/);

  collector.working = false;
  await cirque.get("/");
  await shows(page.locator("#traces"), /^Traces failing Spans exported 2 Spans dropped 2 Error .*500/);
  await shows(page.locator("#verdict"), /^Spans cannot be exported$/);
});

scenario("what a source or a collector says stays text, and no filter for problems hides it", async (setting) => {
  const { backend } = await setting.origin("a");
  const pool = { backends: [backend], health: PROBED_ONCE, affinity: { mode: "cookie" } };
  const cirque = await setting.cirque({ pools: { api: pool, web: pool }, routes: [{ pool: "web" }] });
  const page = await setting.open(cirque.admin);
  await shows(page.locator("#verdict"), /^All 2 backends are up$/);
  await shows(page.locator(".note, .discovery-failure, #traces"), /^$/);

  const stats = await (await fetch(`${cirque.admin}stats`)).json();
  stats.tracing = { exported: 1200, dropped: 34, error: MARKUP };
  stats.pools.web.discovery = { source: "consul", target: MARKUP, up: false, error: MARKUP };
  stats.pools.web.unknown_backend = { found: 1, served_elsewhere: 2, refused: 0, moved: 3 };
  await page.route("**/stats", (route) => route.fulfill({ json: stats }));

  await shows(page.locator("#verdict"), /^Discovery is failing for web · Spans cannot be exported$/);
  await shows(page.locator(".discovery"), /^Discovery: consul <img src=x /);
  await shows(page.locator(".unknown-backend"), /: 1 found · 2 served elsewhere · 3 moved$/);
  await shows(page.locator("#traces"), /Spans exported 1,200 Spans dropped 34 Error <img src=x /);
  await page.getByLabel("Only problems").check();
  await shows(page.locator("h3"), /^web$/);
  await shows(page.locator(".discovery-failure"), /out of date: <img src=x /);
  assert.equal(await page.locator("main img").count(), 0);
});
