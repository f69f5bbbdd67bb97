// The pages in headless Chromium, against the server at TELESCOPE_URL, whose key is TELESCOPE_API_KEY.
// The browser is CHROMIUM, or else `chromium` on the path.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { after, test } from "node:test";
import { chromium, type Page } from "playwright-core";

const { TELESCOPE_URL: url = "", TELESCOPE_API_KEY: key = "", CHROMIUM: browserPath } = process.env;
assert(url && key, "set TELESCOPE_URL and TELESCOPE_API_KEY");
const browser = await chromium.launch({ executablePath: browserPath ?? execSync("command -v chromium").toString().trim() });
after(() => browser.close());

/** Runs `steps` on a new page, which must throw no error and ask no other host for anything. */
function onPage(name: string, path: string, steps: (page: Page) => Promise<void>): void {
  test(name, async () => {
    const page = await browser.newPage();
    const faults: string[] = [];
    page.on("pageerror", (error) => faults.push(error.message));
    page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
    await page.route(
      (address) => address.origin !== url,
      (route) => {
        faults.push(route.request().url());
        return route.abort();
      },
    );
    await page.goto(url + path, { waitUntil: "networkidle" });
    await steps(page);
    assert.deepEqual(faults, []);
    await page.close();
  });
}

async function run(page: Page, edit: (text: string) => string = (text) => text): Promise<void> {
  const request = page.getByLabel("Request");
  await request.fill(edit(await request.inputValue()));
  await page.getByLabel("API key").fill(key);
  await page.getByRole("button", { name: "Run" }).click();
}

onPage("an example runs through to its report", "/", async (page) => {
  await page.getByLabel("Example").selectOption("asian-multilevel");
  await run(page, (text) => text.replace("{", '{"seed": 1,'));
  const report = page.frameLocator("#report");
  const value = parseFloat(await report.locator(".headline").first().innerText());
  assert(Math.abs(value - 5.7631) < 0.01, `the report says ${value}`);
  await report.getByRole("img", { name: "Samples against level" }).waitFor();
});

onPage("a missing key is named", "/", async (page) => {
  await page.getByRole("button", { name: "Run" }).click();
  await page.getByText("unauthorized").waitFor();
});

onPage("a long job shows progress and can be cancelled", "/", async (page) => {
  await page.getByLabel("Example").selectOption("asian-multilevel");
  await run(page, (text) => text.replace("0.002", "1e-6"));
  await page.getByText(/Job running · \d+% · 5\.\d+ ±/).waitFor();
  await page.getByRole("button", { name: "Cancel" }).click();
  await page.getByText("Job cancelled").waitFor();
});

onPage("errors appear by their fields, as text", "/", async (page) => {
  await page.getByLabel("Example").selectOption("calibration");
  await run(page, (text) => text.replace("0.228", '"22.8%"').replace('"v0"', '"<img src=x>": 1, "v0"'));
  await page.getByText("/quotes/1/implied_volatility").waitFor();
  const marked = (await page.locator("mark").allTextContents()).map((line) => line.trim());
  assert.deepEqual(marked, ['"<img src=x>": 1, "v0": 0.04,', '"implied_volatility": "22.8%"']);
  assert.equal(await page.locator("img").count(), 0);

  await run(page, (text) => text.replace('"22.8%"', "22.8%"));
  await page.getByText("malformed_json").waitFor();
  assert.equal((await page.locator("mark").textContent())?.trim(), '"implied_volatility": 22.8%');
});

onPage("each kind of contract runs through to its own plot", "/", async (page) => {
  for (const [example, plot] of [
    ["market", "Samples against level"],
    ["phoenix", "Chance of ending against years"],
    ["step-down", "Value paid against years"],
    ["american", "Bounds"],
    ["surface", "INDEX at maturity 1.01 against strike"],
    ["sensitivities", "Sensitivity to /model/assets/0/volatility/volatilities against years"],
    ["book", "Trades"],
  ]) {
    await page.getByLabel("Example").selectOption(example);
    await run(page, (text) => text.replace("{", '{"seed": 1,'));
    await page.frameLocator("#report").getByRole("img", { name: plot }).waitFor();
  }
});

onPage("laying out an example changes none of its text", "/", async (page) => {
  for (const { name, json } of await (await fetch(`${url}/playground/examples.json`)).json()) {
    await page.getByLabel("Example").selectOption(name);
    assert.deepEqual(JSON.parse(await page.getByLabel("Request").inputValue()), JSON.parse(json), name);
  }
});

onPage("a script's mistake is marked at its word", "/", async (page) => {
  await page.getByLabel("Example").selectOption("step-down");
  // The escapes before the mistake are longer in JSON than in the script.
  await run(page, (text) => text.replace("if worst >= trigger", String.raw`# \"\u00e9\ud83d\ude00😀\"\nif worst >= triger`));
  await page.getByText("/product/events/0/do/2").waitFor();
  assert.match((await page.locator("mark").textContent()) ?? "", /^ +"# .*stop }"$/);
  assert.equal(await page.locator("mark u").textContent(), "triger");

  await run(page, (text) => text.replace("triger", "trigger").replace("pay 100 * worst", "pay ln(worst - 1)"));
  await page.getByText("Job failed").waitFor();
  assert.match((await page.locator("mark").textContent()) ?? "", /^ +"if worst >= 0.6 .*ln\(worst - 1\) }"$/);
});

onPage("the API browser works offline", "/docs", async (page) => {
  await page.getByText("Price a contract").waitFor();
});

onPage("an EventSource stops by itself once its job has finished", "/", async (page) => {
  await page.setExtraHTTPHeaders({ Authorization: `Bearer ${key}` });
  const finishes = await page.evaluate(async () => {
    const [example] = await (await fetch("playground/examples.json")).json();
    const job = await (await fetch(`v1/${example.kind}s`, { method: "POST", body: example.json })).json();
    const events = new EventSource(`v1/jobs/${job.id}/events`);
    let count = 0;
    await new Promise((resolve) => {
      events.addEventListener("finished", () => ++count > 1 && resolve(null));
      events.addEventListener("error", () => events.readyState === EventSource.CLOSED && resolve(null));
    });
    return count;
  });
  assert.equal(finishes, 1);
});
