// What can be done from the dashboard, and by whom.

import assert from "node:assert/strict";
import { eventually, PROBED_ONCE, scenario, shows } from "./setting.js";

scenario("with the token, a backend is drained and enabled by keyboard alone", async (setting) => {
  const [a, b] = [await setting.origin("a"), await setting.origin("b")];
  const cirque = await setting.cirque({
    admin: { address: "127.0.0.1:0", token: "sesame" },
    pools: { web: { backends: [a.backend, b.backend], health: PROBED_ONCE } },
  });
  const page = await setting.open(cirque.admin);
  const lap = async () => [(await cirque.get("/")).text, (await cirque.get("/")).text].sort().join("");
  const focused = () => page.evaluate(() => document.activeElement?.getAttribute("aria-label"));
  const enter = async (/** @type {string} */ text) => {
    await page.keyboard.type(text);
    await page.keyboard.press("Enter");
  };

  await eventually(async () => (await focused()) === "Token");
  await enter("barley");
  await shows(page.getByRole("alert"), /That token was refused/);
  assert.equal(await page.locator("main").isVisible(), false);
  await enter("sesame");
  await shows(page.locator(".name"), /^a b$/);

  await page.keyboard.press("/");
  for (let count = 0; count < 3; count++) await page.keyboard.press("Tab");
  assert.equal(await focused(), "Drain b of web");
  await page.keyboard.press("Enter");
  await shows(page.locator(".pool tbody tr").first(), /^b .* draining drained through the admin API/);
  assert.equal(await lap(), "aa");
  assert.equal(await focused(), "Enable b of web");
  await page.keyboard.press("Enter");
  await shows(page.locator("#verdict"), /^All 2 backends are up$/);
  assert.equal(await lap(), "ab");

  await page.reload();
  await shows(page.locator(".name"), /^a b$/);
  assert.doesNotMatch(page.url() + (await page.content()), /sesame/);
  cirque.reload({ admin: { address: "127.0.0.1:0", token: "barley" } });
  await shows(page.getByRole("alert"), /That token was refused/);
  await enter("barley");
  await page.getByRole("button", { name: "Forget token" }).click();
  await shows(page.locator("#link"), /^Signed out$/);
});

scenario("the last backend that takes requests is disabled only when that is confirmed", async (setting) => {
  const { address } = await setting.origin("a");
  const cirque = await setting.cirque({ pools: { web: { backends: [address], health: PROBED_ONCE } } });
  const page = await setting.open(cirque.admin);
  const disable = page.getByRole("button", { name: `Disable ${address} of web` });
  let orders = 0;
  page.on("request", (request) => (orders += Number(request.method() === "POST")));

  page.once("dialog", (dialog) => dialog.dismiss());
  await disable.click();
  page.once("dialog", (dialog) => dialog.accept());
  await disable.click();

  await shows(page.locator(".why"), /^disabled/);
  assert.equal(orders, 1);
  assert.equal((await cirque.get("/")).status, 503);
});

scenario("responses are purged by URL, prefix and tag", async (setting) => {
  const { backend } = await setting.origin("a");
  const cirque = await setting.cirque({
    pools: { web: { backends: [backend], health: PROBED_ONCE } },
    routes: [{ pool: "web", cache: {} }],
  });
  const page = await setting.open(cirque.admin);
  const target = "/news?a=1&b=2";
  const purge = async (/** @type {string} */ label, /** @type {string} */ value) => {
    await page.getByLabel("Purge by").selectOption({ label });
    await page.getByLabel("What to purge").fill(value);
    await page.getByRole("button", { name: "Purge" }).click();
  };

  for (const [label, value] of Object.entries({ URL: target, Prefix: "/ne", Tag: "news" })) {
    await eventually(async () => (await cirque.get(target)).cache?.includes("hit"));
    await purge(label, value);
    await shows(page.locator("#purge-result"), /^Purged 1 response here/);
    assert.match((await cirque.get(target)).cache ?? "", /miss/);
  }
  await page.getByRole("button", { name: "Mark stale" }).click();
  await shows(page.locator("#purge-result"), /^Marked 1 response stale here/);
  assert.match((await cirque.get(target)).cache ?? "", /fwd=stale/);
  await purge("Tag", "two words");
  await shows(page.locator("#purge-result"), /a tag has no space/);
});

scenario("a session is looked up", async (setting) => {
  const [a, b] = [await setting.origin("a"), await setting.origin("b")];
  const pool = { backends: [a.backend, b.backend], health: PROBED_ONCE };
  const sticky = { ...pool, affinity: { mode: "assign", query: "id" } };
  const cirque = await setting.cirque({
    pools: { plain: pool, other: sticky, web: sticky },
    routes: [{ pool: "web" }],
  });
  const page = await setting.open(cirque.admin);
  const id = "a/b?c#d%=";
  const { text: home } = await cirque.get(`/?id=${encodeURIComponent(id)}`);

  await page.getByLabel("Session id").fill(id);
  await page.keyboard.press("Enter");
  await shows(page.locator("#session-result"), /the session has no pin/);
  assert.deepEqual(await page.locator("#session-pool option").allTextContents(), ["other", "web"]);
  await page.getByLabel("Pool", { exact: true }).selectOption("web");
  await page.getByRole("button", { name: "Look up" }).click();
  await shows(page.locator("#session-result"), new RegExp(`pinned to ${home}\\.`));
});

scenario("a page of another site can give no order", async (setting) => {
  const origin = await setting.origin("a");
  const cirque = await setting.cirque({ pools: { web: { backends: [origin.backend], health: PROBED_ONCE } } });
  const page = await setting.open(`http://${origin.address}/`);
  const order = `${cirque.admin}pools/web/backends/a/disable`;

  const [response] = await Promise.all([
    page.waitForResponse(order),
    page.evaluate((action) => {
      document.body.appendChild(Object.assign(document.createElement("form"), { method: "post", action })).submit();
    }, order),
  ]);

  assert.equal(response.status(), 403);
  assert.equal((await cirque.get("/")).status, 200);
  assert.equal(setting.faults.shift(), order);
  setting.faults = setting.faults.filter((url) => url !== `${cirque.admin}favicon.ico`);
});
