// The playground. Whatever comes from the server or the user reaches the page as text, never as markup.

import { layOut, placeOf, showMarks } from "./editor.js";

/**
 * @typedef {{name: string, kind: string, title: string, json: string}} Example
 * @typedef {{code: string, detail: string, errors?: {pointer: string, detail: string}[]}} Problem
 * @typedef {{fraction: number, value?: number, rmse?: number, iteration?: number}} Progress
 * @typedef {{id: string, status: string, progress: Progress, error: Problem | null}} Job
 */

/**
 * @template {HTMLElement} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
function element(id, type) {
  const found = document.getElementById(id);
  if (found instanceof type) return found;
  throw new Error(`the page has no #${id}`);
}

const form = element("form", HTMLFormElement);
const example = element("example", HTMLSelectElement);
const kind = element("kind", HTMLSelectElement);
const request = element("request", HTMLTextAreaElement);
const marks = element("marks", HTMLElement);
const faults = element("faults", HTMLElement);
const key = element("key", HTMLInputElement);
const runButton = element("run", HTMLButtonElement);
const cancelButton = element("cancel", HTMLButtonElement);
const status = element("status", HTMLElement);
const progress = element("progress", HTMLProgressElement);
const report = element("report", HTMLIFrameElement);
const raw = element("raw", HTMLElement);

class Refusal extends Error {
  /** @param {Problem} problem */
  constructor(problem) {
    super(problem.detail);
    this.problem = problem;
  }
}

/**
 * @param {string} path
 * @param {RequestInit} [options]
 * @returns {Promise<Response>}
 */
async function call(path, options = {}) {
  const headers = new Headers(key.value ? { Authorization: `Bearer ${key.value.trim()}` } : {});
  // This shows the server that the page is its own, where a proxy has rewritten Host.
  headers.set("X-Telescope-Page", "1");
  const response = await fetch(path, { ...options, headers });
  if (!response.ok) throw new Refusal(await response.json());
  return response;
}

/**
 * Shows the job's events until they end. EventSource would do, but it cannot send a key.
 * @param {string} id
 */
async function follow(id) {
  const reader = (await call(`v1/jobs/${id}/events`)).body?.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader?.read(); chunk?.value; chunk = await reader?.read()) {
    const lines = (unfinished + chunk.value).split("\n");
    unfinished = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data:")) showProgress(JSON.parse(line.slice("data:".length)));
  }
}

/** @param {Job} job */
function showProgress(job) {
  const { fraction, value, rmse, iteration } = job.progress;
  const parts = [`Job ${job.status}`];
  if (job.status === "running") {
    parts.push(iteration === undefined ? `${Math.round(100 * fraction)}%` : `iteration ${iteration}`);
    if (rmse !== undefined) parts.push(`${value?.toPrecision(7) ?? "residual"} ± ${rmse.toPrecision(2)}`);
  }
  status.textContent = parts.join(" · ");
  progress.value = fraction;
}

/** @param {Problem} [problem] */
function showFaults(problem) {
  const errors = problem?.errors ?? (problem ? [{ pointer: undefined, detail: problem.detail }] : []);
  // A job that fails on a script's line starts its detail with the pointer, and broken JSON gives a line.
  const placed = errors.map(({ detail, pointer = /^(\/\S+): /.exec(detail)?.[1] }) => {
    if (pointer === undefined) return { line: Number(/at line (\d+)/.exec(detail)?.[1]) - 1, detail };
    return { ...placeOf(request.value, pointer, detail), detail };
  });
  showMarks(marks, request.value, placed);
  const items = errors.map(({ pointer, detail }) => {
    const item = Object.assign(document.createElement("li"), { className: "notice fault" });
    item.append(Object.assign(document.createElement("code"), { textContent: pointer || problem?.code }), " ", detail);
    return item;
  });
  faults.replaceChildren(...items);
  marks.querySelector("mark")?.scrollIntoView({ block: "nearest", inline: "start" });
  marks.querySelector("mark:first-of-type u")?.scrollIntoView({ block: "nearest", inline: "nearest" });
  if (problem?.code === "unauthorized") key.focus();
}

async function run() {
  const created = await call(`v1/${kind.value}s?wait=0`, { method: "POST", body: request.value });
  /** @type {Job} */
  const { id } = await created.json();
  cancelButton.onclick = () => call(`v1/jobs/${id}/cancel`, { method: "POST" }).catch(showFailure);
  cancelButton.disabled = false;
  await follow(id);
  /** @type {Job} */
  const job = await (await call(`v1/jobs/${id}`)).json();
  showProgress(job);
  showFaults(job.error ?? undefined);
  element("json", HTMLElement).textContent = JSON.stringify(job, null, 2);
  raw.hidden = false;
  if (job.status === "succeeded") {
    report.srcdoc = await (await call(`v1/jobs/${id}/report`)).text();
    report.hidden = false;
  }
}

/** @param {unknown} error */
function showFailure(error) {
  const refused = error instanceof Refusal;
  status.textContent = refused ? "The request was refused." : "The server did not answer.";
  showFaults(refused ? error.problem : { code: "no_answer", detail: String(error) });
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  if (runButton.disabled) return;
  showFaults();
  status.textContent = "Sending";
  runButton.disabled = report.hidden = raw.hidden = true;
  progress.value = 0;
  progress.hidden = false;
  await run().catch(showFailure);
  runButton.disabled = false;
  cancelButton.disabled = progress.hidden = true;
});
request.addEventListener("input", () => showMarks(marks, request.value, []));
request.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit();
});
report.addEventListener("load", () => {
  const page = report.contentDocument?.documentElement;
  if (page) new ResizeObserver(() => (report.style.height = `${page.offsetHeight + 4}px`)).observe(page);
});

/** @type {Example[]} */
const examples = await (await fetch("playground/examples.json")).json();
example.append(...examples.map(({ name, title }) => new Option(title, name)));
example.addEventListener("change", () => {
  const chosen = examples[example.selectedIndex];
  [kind.value, request.value] = [chosen.kind, layOut(JSON.parse(chosen.json))];
  showFaults();
});
example.dispatchEvent(new Event("change"));
