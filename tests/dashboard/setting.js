// The real binary, real backends and a real browser, each stopped when its test ends.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

/** @import { AddressInfo } from "node:net" */
/** @import { BrowserContextOptions, Locator } from "playwright-core" */

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const BINARY = resolve(ROOT, process.env.CARGO_TARGET_DIR ?? "target", "debug/cirque");
/** Only a real fault can reach it. */
const DEADLINE_MS = 90_000;

export const PROBED_ONCE = { interval: "1h", timeout: "1m" };
export const PROBED_OFTEN = { path: "/healthz", interval: "100ms", timeout: "1m", rise: 1, fall: 1 };

/** @param {() => unknown} holds @param {() => string} complaint */
export async function eventually(holds, complaint = () => String(holds)) {
  const deadline = Date.now() + DEADLINE_MS;
  while (!(await holds())) {
    if (Date.now() > deadline) assert.fail(`waited in vain: ${complaint()}`);
    await sleep(50);
  }
}

/** Waits for the visible text to match. @param {Locator} locator @param {RegExp} pattern */
export function shows(locator, pattern) {
  let text = "";
  const matches = async () => {
    text = (await locator.filter({ visible: true }).allInnerTexts()).join(" ").replace(/\s+/g, " ");
    return pattern.test(text);
  };
  return eventually(matches, () => `${locator} shows "${text}", not ${pattern}`);
}

/** @param {string} name @param {(setting: Setting) => Promise<void>} body */
export function scenario(name, body) {
  test(name, async () => {
    const setting = new Setting();
    try {
      await body(setting);
      assert.deepEqual(setting.faults, []);
    } finally {
      for (const stop of setting.stops.reverse()) await stop();
    }
  });
}

class Setting {
  /** @type {(() => unknown)[]} */
  stops = [];
  /** Exceptions in a page, breaches of its policy, and requests to anywhere else. @type {string[]} */
  faults = [];
  directory = mkdtempSync(join(tmpdir(), "cirque-"));

  constructor() {
    this.stops.push(() => rmSync(this.directory, { recursive: true }));
  }

  /** Answers with its name. `/fail` gets 500, `/slow` takes 300 ms, and `/news…` may be cached. @param {string} name */
  async origin(name) {
    const server = createServer(async ({ url = "" }, response) => {
      if (url === "/fail" || !origin.working || (url === "/healthz" && !origin.healthy)) response.statusCode = 500;
      if (url === "/slow") await sleep(300);
      if (url.startsWith("/news")) response.setHeader("Cache-Control", "max-age=3600").setHeader("Cache-Tag", "news");
      response.end(name);
    });
    server.keepAliveTimeout = 0;
    await once(server.listen(0, "127.0.0.1"), "listening");
    this.stops.push(() => server.close().closeAllConnections());
    const address = `127.0.0.1:${/** @type {AddressInfo} */ (server.address()).port}`;
    const origin = { healthy: true, working: true, address, backend: { name, address } };
    return origin;
  }

  /** Starts a program, and waits for it to say this. @param {string} program @param {string[]} args @param {string} ready */
  async run(program, args, ready) {
    const child = spawn(program, args, { cwd: this.directory, env: { ...process.env, RUST_LOG: "info" } });
    const ended = once(child, "close");
    const stop = () => {
      child.kill("SIGKILL");
      return ended;
    };
    this.stops.push(stop);
    let output = "";
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (bytes) => (output += bytes));
    await eventually(
      () => output.includes(ready) || child.exitCode !== null,
      () => output,
    );
    assert.equal(child.exitCode, null, output);
    return { child, stop, output };
  }

  /** @param {object} settings The listeners and the admin API may be left out. */
  async cirque(settings) {
    const anyPort = { address: "127.0.0.1:0" };
    const rewrite = (/** @type {object} */ changes) => {
      const config = { threads: 1, listeners: [anyPort], admin: anyPort, ...settings, ...changes };
      writeFileSync(join(this.directory, "cirque.yaml"), JSON.stringify(config, null, 1));
    };
    rewrite({});
    const { child, stop, output } = await this.run(BINARY, ["run", "-c", "cirque.yaml"], "ready: pid");
    const [front, admin] = [/listening on (\S+)/, /admin API on (\S+)/].map(
      (line) => `http://${output.match(line)?.[1]}`,
    );
    return {
      child,
      stop,
      front: `${front}/`,
      admin: `${admin}/`,
      /** @param {string} target */
      async get(target) {
        const response = await fetch(front + target);
        return { status: response.status, text: await response.text(), cache: response.headers.get("cache-status") };
      },
      /** @param {object} changes */
      reload(changes) {
        rewrite(changes);
        child.kill("SIGHUP");
      },
    };
  }

  /** @param {string} url @param {BrowserContextOptions} options */
  async open(url, options = {}) {
    const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
    const args = ["--disable-gpu", "--disable-quic", "--no-proxy-server"];
    const browser = await chromium.launch({ executablePath, args });
    this.stops.push(() => browser.close());
    const page = await browser.newPage(options);
    page.setDefaultTimeout(DEADLINE_MS);
    page.on("pageerror", (error) => this.faults.push(String(error)));
    page.on("console", (message) => {
      // Refusals and lost connections are logged too, and scenarios cause them on purpose.
      const expected =
        message.text().startsWith("Failed to load resource") && !message.location().url.includes("/dashboard/");
      if (message.type() === "error" && !expected) this.faults.push(message.text());
    });
    page.on("request", (request) => {
      if (!request.url().startsWith(url)) this.faults.push(request.url());
    });
    await page.goto(url);
    return page;
  }
}
