// What the dashboard shows.

import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { eventually, PROBED_OFTEN, PROBED_ONCE, scenario, shows } from "./setting.js";

scenario("a backend that fails comes first, with the reason", async (setting) => {
  const [a, b] = [await setting.origin("a"), await setting.origin("b")];
  const cirque = await setting.cirque({ pools: { web: { backends: [a.backend, b.backend], health: PROBED_OFTEN } } });
  const page = await setting.open(cirque.admin);
  await shows(page.locator("#verdict"), /^All 2 backends are up$/);
  await shows(page.locator(".name"), /^a b$/);

  b.healthy = false;
  await shows(page.locator(".pool tbody tr").first(), /^b .* down its probe failed: the status is 500/);
  await shows(page.locator("#verdict"), /^1 backend down$/);

  a.healthy = false;
  await shows(page.locator("#verdict"), /^No backend serves web/);
  assert.match(await page.title(), /^No backend serves web/);
  await cirque.get("/");
  await shows(page.locator("#failures"), /no_backend 1/);
});

scenario("a backend that passes its probes and answers 5xx is in the headline", async (setting) => {
  const [a, b] = [await setting.origin("a"), await setting.origin("b")];
  const web = { backends: [a.backend, b.backend], health: PROBED_ONCE };
  const cirque = await setting.cirque({ pools: { web } });
  const page = await setting.open(cirque.admin);

  b.working = false;
  for (let count = 0; count < 20; count++) await cirque.get("/");
  await shows(page.locator("#verdict"), /^1 backend failing$/);
  const first = page.locator(".pool tbody tr").first();
  await shows(first, /^b .* failing \d+% of its recent requests failed or got a 5xx/);
  await shows(first.locator(".status-5xx"), /^(9|10|11)$/);
  await shows(first.locator(".status-2xx"), /^0$/);

  cirque.reload({ pools: { web: { ...web, eject: { statuses: "5xx", for: "1h" } } } });
  await eventually(async () => {
    await cirque.get("/");
    return (await page.locator("#verdict").innerText()) === "1 backend ejected";
  });
  await shows(first, /it kept answering 500, so it is left out for 1h \(status\)/);
});

scenario("a pool that tries backends that are down says so", async (setting) => {
  const a = await setting.origin("a");
  a.healthy = false;
  const web = { backends: [a.backend], health: PROBED_OFTEN, when_all_down: "try" };
  const page = await setting.open((await setting.cirque({ pools: { web } })).admin);

  await shows(page.locator("#verdict"), /^Backends that are down serve web · 1 backend down$/);
});

scenario("the charts and the caches follow the traffic", async (setting) => {
  const { backend } = await setting.origin("a");
  const cirque = await setting.cirque({
    pools: { web: { backends: [backend], health: PROBED_ONCE } },
    routes: [{ pool: "web" }, { name: "news", path: "/news", pool: "web", cache: {}, mirror: { pool: "web" } }],
  });
  const page = await setting.open(cirque.admin);
  /** @param {string} target @param {string} chart @param {RegExp} pattern */
  const underLoad = (target, chart, pattern) =>
    eventually(async () => {
      await cirque.get(target);
      return pattern.test(await page.locator(`${chart} .readings`).innerText());
    });

  await shows(page.locator("#rate .readings"), /^0 a second/);
  await underLoad("/", "#rate", /^(0\.|[1-9])/);
  await underLoad("/fail", "#errors", /100% of requests/);
  await underLoad("/slow", "#latency", /^([2-9]\d\d ms|[\d.]+ s) median/);
  for (const chart of ["#rate", "#errors", "#latency"]) {
    const line = page.locator(`${chart} path.first`);
    await eventually(() => line.evaluate((path) => /** @type {SVGPathElement} */ (path).getBBox().height > 0));
  }

  for (let count = 0; count < 4; count++) await cirque.get("/news");
  await shows(page.locator("#caches"), /^auth .* file .* health .* kv .* response 75% 1 routing .* session .* stats/);
  await shows(page.locator("#routes"), /^Named routes 1 news 4 requests, 0 errors$/);
  await shows(page.locator("#memory"), /^Memory budget [\d.,]+ \w+ of [\d.,]+ [MG]iB$/);
  await shows(page.locator("#mirrored"), /^Mirrored requests 4 answered 4$/);
});

scenario("the last reload is shown, and text from the config stays text", async (setting) => {
  const markup = "<img src=x onerror=alert(1)>";
  const backends = [{ name: "odd", address: `unix:${setting.directory}/${markup}` }];
  const cirque = await setting.cirque({ pools: { constructor: { backends, health: PROBED_ONCE } } });
  const page = await setting.open(cirque.admin);
  await shows(page.locator("#reload"), /none yet/);
  await shows(page.locator(".address"), /<img src=x onerror=alert\(1\)>/);

  cirque.reload({ access_log: { to: `nowhere/${markup}` } });
  await shows(page.locator("#reload"), /failed .*<img src=x onerror=alert\(1\)>.* s ago/);
  await shows(page.locator("#verdict"), /The last reload failed/);
  await page.getByLabel("What to purge").fill("/<img/src=x>");
  await page.keyboard.press("Enter");
  await shows(page.locator("#purge-result"), /for \/<img\/src=x>/);
  assert.equal(await page.locator("main img").count(), 0);

  cirque.reload({ pools: { other: { backends, health: PROBED_ONCE } } });
  await shows(page.locator("#reload"), /^Last reload succeeded .* 1 succeeded and 1 failed/);
  await shows(page.locator("h3"), /^other$/);

  // Were the page ever to try, the browser would not let it.
  await assert.rejects(
    page.evaluate((text) => document.body.insertAdjacentHTML("beforeend", text), markup),
    /TrustedHTML/,
  );
  await eventually(() => setting.faults.length > 0);
  assert.match(String(setting.faults.pop()), /TrustedHTML/);
});

scenario("the store's state is shown", async (setting) => {
  const spare = createServer().listen(0, "127.0.0.1");
  await once(spare, "listening");
  const { port } = /** @type {import("node:net").AddressInfo} */ (spare.address());
  await once(spare.close(), "close");
  const redis = await setting.run("redis-server", ["--bind", "127.0.0.1", "--port", `${port}`], "Ready to accept");
  const { backend } = await setting.origin("a");
  const cirque = await setting.cirque({
    store: { url: `redis://127.0.0.1:${port}` },
    pools: { web: { backends: [backend], health: PROBED_ONCE } },
    routes: [{ pool: "web", cache: {} }],
  });
  const page = await setting.open(cirque.admin);
  await shows(page.locator("#store"), /^Store up Kind Redis/);

  await redis.stop();
  await shows(page.locator("#store"), /^Store down .* Error \w/);
  await shows(page.locator("#verdict"), /The store is down/);
  await page.getByLabel("What to purge").fill("/news");
  await page.keyboard.press("Enter");
  await shows(page.locator("#purge-result"), /when the store is back/);
});

scenario("a balancer that is frozen or gone is not shown as live, and one that returns is", async (setting) => {
  const [a, b] = [await setting.origin("a"), await setting.origin("b")];
  const cirque = await setting.cirque({ pools: { web: { backends: [a.backend], health: PROBED_ONCE } } });
  const page = await setting.open(cirque.admin);
  await shows(page.locator("#link"), /^Live$/);

  cirque.child.kill("SIGSTOP");
  await shows(page.getByRole("alert"), /^Not connected: the balancer did not answer\. The figures below are from/);
  await shows(page.locator("#verdict"), /unknown/);
  await shows(page.locator("#rate .readings"), /^– a second/);
  cirque.child.kill("SIGCONT");
  await shows(page.locator("#link"), /^Live$/);

  await cirque.stop();
  await shows(page.locator("#link"), /^Not connected$/);
  await page.getByRole("button", { name: "Drain a" }).focus();
  page.once("dialog", (dialog) => dialog.accept());
  await page.keyboard.press("Enter");
  await shows(page.locator("#notice"), /is not confirmed/);

  const admin = { address: new URL(cirque.admin).host };
  await setting.cirque({ admin, pools: { web: { backends: [b.backend], health: PROBED_ONCE } } });
  await shows(page.locator(".name"), /^b$/);
  await shows(page.locator("#lost"), /^$/);
});

scenario("figures that the stats cache keeps for long are not shown as live", async (setting) => {
  const { backend } = await setting.origin("a");
  const cirque = await setting.cirque({
    caches: { stats: { ttl: "1h" } },
    pools: { web: { backends: [backend], health: PROBED_ONCE } },
  });
  const page = await setting.open(cirque.admin);

  await shows(page.locator("#link"), /^Cached at /);
});

scenario("each tier of the response cache is shown, and why responses were not stored", async (setting) => {
  const { backend } = await setting.origin("a");
  const cirque = await setting.cirque({
    caches: { response: { disk: { dir: "cache", size: "1GiB" } } },
    pools: { web: { backends: [backend], health: PROBED_ONCE } },
    routes: [{ pool: "web", cache: {} }],
  });
  const page = await setting.open(cirque.admin);

  for (const target of ["/news", "/news", "/other"]) await cirque.get(target);

  await shows(page.locator("#tiers"), /up memory 1 hit; 1 in .* disk 0 hits; 1 in 4(\.0)? KiB of 1(\.0)? GiB/);
  await shows(page.locator("#not-stored"), /no_lifetime 1/);
});
