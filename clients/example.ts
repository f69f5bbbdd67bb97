// Prices, polls, calibrates and reads an error, with the types that `clients/check` generates.

import assert from "node:assert/strict";
import createClient from "openapi-fetch";
import type { components, paths } from "./generated/telescope.js";

type Schemas = components["schemas"];

const client = createClient<paths>({
  baseUrl: process.env.TELESCOPE_URL ?? "http://127.0.0.1:8080",
  headers: { Authorization: `Bearer ${process.env.TELESCOPE_API_KEY ?? "none"}` },
});
const model: Schemas["BlackScholes"] = { type: "black_scholes", spot: 100, rate: 0.05, volatility: 0.2 };
const product: Schemas["Asian"] = { type: "asian", option: "call", strike: 100, maturity: 1 };

// Price.
const request: Schemas["PriceRequest"] = { model, product, accuracy: { rmse: 0.001 }, seed: 1 };
const { data: job } = await client.POST("/v1/prices", { body: request });
assert(job?.result);
console.log(`price ${job.result.value.toFixed(4)} ± ${job.result.rmse.toFixed(4)}`);

// Submit without waiting, and poll. The same seed gives the same value.
let polled: Schemas["Job"] | undefined;
polled = (await client.POST("/v1/prices", { body: request, params: { query: { wait: 0 } } })).data;
while (polled?.status === "queued" || polled?.status === "running") {
  const id: string = polled.id;
  polled = (await client.GET("/v1/jobs/{id}", { params: { path: { id }, query: { wait: 10 } } })).data;
}
assert(polled?.kind === "price");
assert.equal(polled.result?.value, job.result.value);

// Calibrate. This call is worth 14.2313 at a volatility of 30%.
const quote: Schemas["Quote"] = { product: { type: "european", option: "call", strike: 100, maturity: 1 }, price: 14.2313 };
const fitted = (await client.POST("/v1/calibrations", { body: { model, quotes: [quote] } })).data?.result?.model;
assert(fitted?.type === "black_scholes" && Math.abs(fitted.volatility - 0.3) < 1e-4);
console.log(`fitted volatility ${fitted.volatility.toFixed(4)}`);

// Read an error.
const { error } = await client.POST("/v1/prices", { body: { model: { ...model, volatility: -0.2 }, product } });
assert.equal(error?.errors?.[0].pointer, "/model/volatility");
console.log(`refused: ${error.detail}`);
