// The panel of certificates.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { createServer } from "node:net";
import { PROBED_ONCE, scenario, shows } from "./setting.js";

const MARKUP = "<img src=x onerror=alert(1)>";

scenario("certificates are shown once there are any, with a failed order first", async (setting) => {
  const { backend } = await setting.origin("a");
  const authority = createServer((socket) => socket.destroy()).listen(0, "127.0.0.1");
  await once(authority, "listening");
  setting.stops.push(() => authority.close());
  const { port } = /** @type {import("node:net").AddressInfo} */ (authority.address());
  const [cert, key] = [`${MARKUP}.pem`, "site.key"];
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 -subj /CN=file.test";
  const files = ["-addext", "subjectAltName=DNS:file.test", "-out", cert, "-keyout", key];
  execFileSync("openssl", [...request.split(" "), ...files], { cwd: setting.directory, stdio: "pipe" });
  const cirque = await setting.cirque({ pools: { web: { backends: [backend], health: PROBED_ONCE } } });
  const page = await setting.open(cirque.admin);
  const [panel, rows] = [page.locator("#certificates"), page.locator("#certificates tbody tr")];
  await shows(page.locator("#verdict"), /^The backend is up$/);
  assert.equal(await panel.isVisible(), false);

  const acme = { accept_terms: true, directory: `http://127.0.0.1:${port}/dir`, dir: "acme", domains: ["a.test"] };
  cirque.reload({ listeners: [{ address: "127.0.0.1:0", tls: { certificates: [{ cert, key }], acme } }] });
  await shows(rows.first(), /^a\.test acme missing – .* unreachable.*: \S/);
  await shows(rows.last(), /<img src=x onerror=alert\(1\)>\.pem file valid in 29 d 23 h –/);
  await shows(panel, /^Certificates Handshakes: 0 full · 0 resumed · 0 by OpenSSL · 0 QUIC 1 of 2 valid/);
  await shows(page.locator("#verdict"), /^1 certificate missing$/);

  // The real page, given more names than an authority could be asked for here.
  const stats = await (await fetch(`${cirque.admin}stats`)).json();
  const now = Date.now() / 1000;
  const sound = { source: "acme", state: "valid", expires_at: now + 5e5, renews_at: now, failures: 0, error: null };
  const error = { kind: "validation", message: MARKUP + "long".repeat(60) };
  stats.handshakes = { full: 1200, resumed: 34, openssl: 5, quic: 6 };
  stats.certificates = Array.from({ length: 998 }, (_, index) => ({ ...sound, name: `${index}.test` }));
  stats.certificates.push(
    { ...sound, name: "late.test", state: "failing", failures: 3, error },
    { ...sound, name: "old.test", state: "expired", expires_at: now - 7200 },
  );
  await page.route("**/stats", (route) => route.fulfill({ json: stats }));
  await shows(page.locator("#verdict"), /^1 certificate expired · 1 certificate failing$/);
  await shows(panel, /1,200 full · 34 resumed · 5 by OpenSSL · 6 QUIC 998 of 1,000 valid/);
  await shows(rows, /^old\.test acme expired 2 h \d min ago .* late\.test .* validation \(3 in a row\): <img src=x /);
  assert.equal(await page.locator("main img").count(), 0);
  await page.getByRole("button", { name: "Show 100 more certificates, of 990" }).click();
  assert.equal(await rows.count(), 110);
  await page.setViewportSize({ width: 320, height: 800 });
  assert.ok(await panel.evaluate((card) => card.scrollWidth <= card.clientWidth));
});
