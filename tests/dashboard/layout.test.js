// The dashboard in light and dark, on a phone, and with many backends.

import assert from "node:assert/strict";
import { PROBED_ONCE, scenario, shows } from "./setting.js";

/** The least contrast, by WCAG's measure, of any text with what is behind it. Runs in the page. */
function leastContrast() {
  const luminance = (/** @type {string} */ colour) => {
    const channels = (colour.match(/[\d.]+/g) ?? []).map((value) => Number(value) / 255);
    const [red = 0, green = 0, blue = 0] = channels.map((c) =>
      c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4,
    );
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue;
  };
  /** @param {Element} element @returns {string} */
  const behind = (element) => {
    const colour = getComputedStyle(element).backgroundColor;
    return colour === "rgba(0, 0, 0, 0)" && element.parentElement ? behind(element.parentElement) : colour;
  };
  const texts = [...document.querySelectorAll("body *")].filter((each) => each.checkVisibility() && each.textContent);
  const contrasts = texts.map((element) => {
    const both = [getComputedStyle(element).color, behind(element)].map((colour) => luminance(colour) + 0.05);
    return Math.max(...both) / Math.min(...both);
  });
  return { least: Math.min(...contrasts), page: luminance(behind(document.body)) };
}

scenario("it is legible in light and dark, and fits a phone", async (setting) => {
  const { address } = await setting.origin("a");
  const backends = [
    { name: "long".repeat(40), address },
    { name: "drained", address, drain: true },
    { name: "gone", address: `unix:${setting.directory}/nothing` },
  ];
  const pool = { backends, health: PROBED_ONCE, affinity: { mode: "cookie" } };
  const cirque = await setting.cirque({ pools: { ["pool".repeat(20)]: pool } });
  const page = await setting.open(cirque.admin);
  cirque.reload({ ["wrong".repeat(30)]: true });
  await shows(page.locator("#verdict"), /^The last reload failed · 1 backend down · 1 backend draining$/);
  const stats = await (await fetch(`${cirque.admin}stats`)).json();
  const long = "long".repeat(60);
  stats.tracing = { exported: 1, dropped: 1, error: long };
  for (const each of Object.values(stats.pools)) {
    each.discovery = { source: "kubernetes", target: long, up: false, error: long };
    each.tcp = { connections: 1e9, failures: 1e3, bytes_received: 1e12, bytes_sent: 1e12 };
  }
  await page.route("**/stats", (route) => route.fulfill({ json: stats }));
  await shows(page.locator(".discovery-failure"), /longlong/);

  for (const colorScheme of /** @type {const} */ (["light", "dark"])) {
    await page.emulateMedia({ colorScheme });
    const { least, page: luminance } = await page.evaluate(leastContrast);
    assert.equal(luminance < 0.5, colorScheme === "dark");
    assert.ok(least >= 4.5, `the least contrast in ${colorScheme} is ${least}`);
  }
  for (const width of [320, 390, 768, 1024, 1440]) {
    await page.setViewportSize({ width, height: 800 });
    const spilling = await page.evaluate(() =>
      [document.documentElement, ...document.querySelectorAll(".card")]
        .filter((each) => each.scrollWidth > each.clientWidth)
        .map((each) => each.id || each.tagName),
    );
    assert.deepEqual(spilling, [], `at ${width} px`);
  }
});

scenario("among 1,000 backends, problems come first and any one can be found and drained", async (setting) => {
  const { address } = await setting.origin("a");
  const backends = Array.from({ length: 1000 }, (_, index) => ({
    name: `node-${index}`,
    address: index === 777 ? `unix:${setting.directory}/nothing` : address,
  }));
  const cirque = await setting.cirque({ pools: { web: { backends, health: PROBED_ONCE } } });
  const page = await setting.open(cirque.admin);
  const [names, filter] = [page.locator(".name"), page.getByLabel("Filter backends")];

  await shows(page.locator(".standing"), /^999 of 1,000 up$/);
  await shows(names, /^node-777 node-0 .* node-8$/);
  await page.getByRole("button", { name: "Show 100 more backends, of 990" }).click();
  await shows(names, /^node-777 node-0 .* node-108$/);

  await filter.fill("NODE-987 up");
  await shows(names, /^node-987$/);
  await page.getByRole("button", { name: "Drain node-987" }).click();
  await shows(page.locator("#verdict"), /^1 backend down · 1 backend draining$/);
  await filter.fill("nowhere");
  await shows(page.locator("#backends"), /No backend matches/);
  await filter.fill("");
  await page.getByLabel("Only problems").check();
  await shows(names, /^node-777 node-987$/);
});

scenario("among 200 pools, the one with a problem comes first", async (setting) => {
  const { backend } = await setting.origin("a");
  const pools = Array.from({ length: 200 }, (_, index) => [
    `pool-${index}`,
    { backends: [{ ...backend, drain: index === 99 }], health: PROBED_ONCE },
  ]);
  const cirque = await setting.cirque({ pools: Object.fromEntries(pools), routes: [{ pool: "pool-0" }] });
  const page = await setting.open(cirque.admin);

  await shows(page.locator("h3"), /^pool-99( pool-\d+){9}$/);
  await page.getByRole("button", { name: "Show 100 more pools, of 190" }).click();
  await page.getByRole("button", { name: "Show 90 more pools" }).click();
  assert.equal(await page.locator("h3").count(), 200);
});
