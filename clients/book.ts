// Values a book and its sensitivities, with the types that `clients/check` generates.

import assert from "node:assert/strict";
import createClient from "openapi-fetch";
import type { components, paths } from "./generated/telescope.js";

type Schemas = components["schemas"];

const client = createClient<paths>({
  baseUrl: process.env.TELESCOPE_URL ?? "http://127.0.0.1:8080",
  headers: { Authorization: `Bearer ${process.env.TELESCOPE_API_KEY ?? "none"}` },
});

// An option and a strip of coupons, on a quoted surface.
const slices: Schemas["Slice"][] = [{ time: "2028-03-15", strikes: [80, 100, 120], volatilities: [0.24, 0.2, 0.18] }];
const market: Schemas["Market"] = {
  type: "market",
  rate: { times: ["2028-03-15"], rates: [0.05] },
  assets: [{ name: "A", spot: 100, volatility: { type: "surface", slices } }],
};
const coupons: Schemas["Script"] = {
  type: "script",
  state: { coupon: 2 },
  events: [{ times: { from: "2027-03-15", until: "2028-03-15", every: "3m" }, do: ["if spot > 90 { pay coupon }"] }],
};
const product: Schemas["Asian"] = { type: "asian", option: "call", strike: 100, maturity: "2028-03-15" };
const trades = [{ id: "asian", quantity: 1, product }, { id: "coupons", quantity: -1, product: coupons }];
const accuracy = { rmse: 0.05, greeks_relative_rmse: 0.05 };
const body = { valuation_date: "2027-03-15", model: market, trades, sensitivities: ["/model/rate"], accuracy, seed: 1 };
const book = (await client.POST("/v1/books", { body })).data?.result;
assert(book?.trades && book.sensitivities && book.surface_fits);
assert.deepEqual(book.trades.map((trade) => Math.sign(trade.value)), [1, -1]);
assert(book.sensitivities["/model/rate/rates/0"].value > 0 && book.surface_fits[0].worst_miss < 0.001);
console.log(`book ${book.value.toFixed(2)} ± ${book.rmse.toFixed(2)}`);
