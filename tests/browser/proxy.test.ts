// The pages behind nginx with nothing but proxy_pass, over plain HTTP, under a name and a path. There a browser sends
// no Sec-Fetch-Site. It needs nginx on the path, and the settings of playground.test.ts.

import assert from "node:assert/strict";
import { execSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer, type AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { chromium } from "playwright-core";

const { TELESCOPE_URL: url = "", TELESCOPE_API_KEY: key = "", CHROMIUM: browserPath } = process.env;
assert(url && key, "set TELESCOPE_URL and TELESCOPE_API_KEY");

const probe = createServer().listen(0, "127.0.0.1");
await once(probe, "listening");
const { port } = probe.address() as AddressInfo;
await once(probe.close(), "close");

const folder = mkdtempSync(join(tmpdir(), "nginx-"));
const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path .;`).join(" ");
writeFileSync(
  join(folder, "nginx.conf"),
  `daemon off; master_process off; pid nginx.pid; events {}
   http { access_log off; log_not_found off; ${temporary} server {
     listen 127.0.0.1:${port};
     location /telescope/ { proxy_pass ${url}/; }
     location = /blank { default_type text/html; return 200 ""; }
   } }`,
);
const browser = await chromium.launch({
  executablePath: browserPath ?? execSync("command -v chromium").toString().trim(),
  args: ["--host-resolver-rules=MAP *.test 127.0.0.1", "--no-proxy-server"],
});
const nginx = spawn("nginx", ["-e", "stderr", "-c", "nginx.conf", "-p", folder], { stdio: "inherit" });
after(async () => {
  await browser.close();
  if (nginx.kill()) await once(nginx, "exit");
  rmSync(folder, { recursive: true });
});
while (!(await fetch(`http://127.0.0.1:${port}/blank`).catch(() => false))) {
  assert.equal(nginx.exitCode, null);
  await setTimeout(20);
}
const site = `http://desk.test:${port}/telescope/`;

test("the playground runs a job", async () => {
  const page = await browser.newPage();
  await page.goto(site);
  await page.getByLabel("Example").selectOption("asian");
  await page.getByLabel("API key").fill(key);
  await page.getByRole("button", { name: "Run" }).click();
  await page.getByText("Job succeeded").waitFor();
});

test("the API browser runs a job", async () => {
  const page = await browser.newPage({ extraHTTPHeaders: { Authorization: `Bearer ${key}` } });
  await page.goto(`${site}docs`);
  await page.getByText("Price a contract").click();
  const reply = page.waitForResponse((response) => response.request().method() === "POST");
  await page.getByRole("button", { name: "Execute" }).click();
  assert.deepEqual([(await reply).url().split("?")[0], (await reply).status()], [`${site}v1/prices`, 200]);
});

test("a page of another site is refused, whatever header it adds", async () => {
  const page = await browser.newPage();
  await page.goto(`http://other.test:${port}/blank`);
  const refusals = async () => {
    const metrics = await (await fetch(`${url}/metrics`, { headers: { Authorization: `Bearer ${key}` } })).text();
    return Number(/route="\/v1\/flows",status="403"\} (\d+)/.exec(metrics)?.[1] ?? 0);
  };
  const before = await refusals();
  for (const mode of ["cors", "no-cors"] as const) {
    const request = { method: "POST", mode, headers: { "X-Telescope-Page": "1" }, body: "{}" };
    await page.evaluate(({ to, request }) => fetch(to, request).then(String, String), { to: `${site}v1/flows`, request });
  }
  assert.equal((await refusals()) - before, 2);
});
