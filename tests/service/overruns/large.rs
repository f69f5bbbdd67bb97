//! Legal requests of every kind, each large in one direction.

use serde_json::{Value, json};

/// A request of a given size, up to the largest that its limits allow.
pub struct Direction {
    pub name: &'static str,
    pub route: &'static str,
    pub most: usize,
    pub request: fn(usize) -> Value,
}

const fn direction(name: &'static str, route: &'static str, most: usize, request: fn(usize) -> Value) -> Direction {
    Direction { name, route, most, request }
}

pub const DIRECTIONS: &[Direction] = &[
    direction("assets", "prices", 250, |count| with_greeks(price(market(count, json!(0.2)), note(50, 2.0)))),
    direction("random variances", "prices", 250, |count| with_greeks(price(market(count, heston()), note(8, 2.0)))),
    direction("knots", "prices", 20_000, |count| {
        let mut model = market(100, json!(0.2));
        model["rate"] = json!({"times": spread(count, 0.0, 2.0), "rates": vec![0.03; count]});
        with_greeks(price(model, note(4, 2.0)))
    }),
    direction("dividends", "prices", 20_000, |count| {
        let mut model = market(1, json!(0.2));
        let paid = |&time: &f64| json!({"time": time, "amount": 5.0 / count as f64});
        model["assets"][0]["dividends"] = spread(count, 0.0, 0.99).iter().map(paid).collect();
        price(model, option("american", json!({})))
    }),
    direction("quotes", "prices", 1000, |count| price(market(1, surface(50, count)), barrier())),
    direction("buckets", "prices", 70, |count| {
        let table = json!({
            "type": "local", "times": spread(count, 0.0, 1.0), "spots": spread(70, 50.0, 150.0),
            "volatilities": vec![spread(70, 0.3, 0.2); count],
        });
        json!({"model": market(1, table), "product": barrier(), "sensitivities": ["/model"]})
    }),
    direction("looks", "prices", 100_000, |count| {
        with_greeks(price(market(1, heston()), option("asian", json!({"observation_count": count}))))
    }),
    direction("dates of a script", "prices", 60_000, |count| price(market(1, json!(0.2)), long_script(count))),
    direction("payments", "prices", 10_000, |count| price(market(3, json!(0.2)), note(count, 2.0))),
    direction("monitors", "prices", 500, |count| {
        let monitor = |at: usize| {
            let [from, until] = [at, at + 1].map(|bound| bound as f64 / count as f64);
            (format!("m{at}"), json!({"type": "touched", "of": "worst", "lower": 0.8, "from": from, "until": until}))
        };
        let monitors = serde_json::Map::from_iter((0..count).map(monitor));
        let event = json!({"times": [1], "do": Vec::from_iter(monitors.keys().map(|name| format!("pay {name}")))});
        price(market(5, json!(0.2)), json!({"type": "script", "monitors": monitors, "events": [event]}))
    }),
    direction("fixings", "prices", 100_000, |count| {
        let mut model = market(1, json!(0.2));
        model["assets"][0]["history"] =
            json!({"times": spread(count, -2.0, -0.001), "prices": spread(count, 90.0, 100.0)});
        let monitors = (1..20).map(|at| (format!("m{at}"), json!({"type": "minimum", "from": -2, "until": at})));
        let monitors = serde_json::Map::from_iter(monitors);
        let event = json!({"times": [1], "do": Vec::from_iter(monitors.keys().map(|name| format!("pay {name}")))});
        price(model, json!({"type": "script", "monitors": monitors, "events": [event]}))
    }),
    direction("offers on a grid", "prices", 4000, |count| {
        let put = option("american", json!({"exercise_times": {"count": count, "end": 1}}));
        with_greeks(price(market(1, heston()), put))
    }),
    direction("offers to a regression", "prices", 4000, |count| {
        let event = json!({"times": {"count": count, "end": 2}, "do": ["pay 0.01", "exercise 100 * (1 - worst)"]});
        price(market(5, json!(0.2)), json!({"type": "script", "events": [event]}))
    }),
    direction(
        "steps",
        "prices",
        200_000,
        |count| json!({"model": market(100, heston()), "product": note(4, 2.0), "method": {"base_steps": count}}),
    ),
    direction("notes", "books", 10_000, |count| book(market(3, json!(0.2)), count, |share| note(8, 1.0 + share))),
    direction("wide notes", "books", 2000, |count| {
        book(market(250, json!(0.2)), count, |share| note(100, 1.0 + share))
    }),
    direction("americans", "books", 10_000, |count| {
        with_greeks(book(market(1, surface(7, 9)), count, |share| option("american", json!({"maturity": 1.0 + share}))))
    }),
    direction("scenarios", "prices", 10_000, |count| {
        with_scenarios(price(market(3, surface(7, 9)), note(12, 3.0)), count)
    }),
    direction("trades in scenarios", "books", 10_000, |count| {
        with_scenarios(
            book(market(1, heston()), count, |share| option("american", json!({"maturity": 1.0 + share}))),
            100,
        )
    }),
    direction("assets of a solution", "prices", 250, |count| {
        let mut request = price(market(count, heston()), note(50, 2.0));
        request["solve"] = json!({"pointer": "/product/coupon", "value": -1});
        request
    }),
    direction("days of history", "risks", 10_000, |count| {
        let mut request = with_scenarios(risk(book(market(3, surface(7, 9)), 20, |share| note(8, 1.0 + share))), count);
        request["horizon"].take();
        request
    }),
    direction("marked positions", "risks", 1000, |count| {
        risk(book(market(1, heston()), count, |share| option("american", json!({"maturity": 1.0 + share}))))
    }),
    direction("positions", "risks", 100_000, |count| {
        risk(book(market(1, heston()), count, |share| option("european", json!({"maturity": 1.0 + share}))))
    }),
    direction("inner dates", "risks", 10_000, |count| {
        let corridor = json!({"lower": 92, "upper": 117, "knock": "out", "observation_count": count});
        risk(book(market(1, heston()), 1, |_| option("double_barrier", corridor.clone())))
    }),
    direction(
        "modes",
        "flows",
        20_000,
        |count| json!({"field": {"dimension": 2, "variance": 4, "correlation_length": 0.001, "modes": count}}),
    ),
    direction(
        "samples",
        "pilots",
        1_000_000_000,
        |count| json!({"price": price(market(1, heston()), barrier()), "samples": count}),
    ),
    direction("expiries", "calibrations", 10_000, |count| {
        let quote = |&time: &f64| json!({"product": option("european", json!({"maturity": time})), "implied_volatility": 0.2 + 0.01 * time});
        json!({"model": market(1, heston()), "quotes": Vec::from_iter(spread(count, 0.0, 5.0).iter().map(quote))})
    }),
    direction("simulated quotes", "calibrations", 500, |count| {
        let quote = |&time: &f64| json!({"product": option("american", json!({"maturity": time})), "price": 7});
        json!({"model": market(1, heston()), "quotes": Vec::from_iter(spread(count, 1.0, 2.0).iter().map(quote))})
    }),
];

impl Direction {
    pub fn lasting(&self, size: usize, seconds: f64) -> Value {
        let mut request = (self.request)(size);
        match self.route {
            "calibrations" => request["max_seconds"] = seconds.into(),
            "pilots" => request["price"]["accuracy"] = json!({"max_seconds": seconds}),
            _ => request["accuracy"] = json!({"max_seconds": seconds}),
        }
        request
    }
}

/// Even steps from one number, which is left out, to another.
fn spread(count: usize, from: f64, to: f64) -> Vec<f64> {
    (1..=count).map(|at| from + (to - from) * at as f64 / count as f64).collect()
}

pub fn market(count: usize, volatility: Value) -> Value {
    let assets = (0..count).map(|at| json!({"name": format!("A{at}"), "spot": 100, "volatility": volatility}));
    let row = |row: usize| Vec::from_iter((0..count).map(|column| if row == column { 1.0 } else { 0.4 }));
    json!({"type": "market", "rate": 0.03, "assets": Vec::from_iter(assets), "correlation": Vec::from_iter((0..count).map(row))})
}

pub fn heston() -> Value {
    json!({"type": "heston", "v0": 0.04, "kappa": 2, "theta": 0.04, "sigma": 0.4, "rho": -0.6})
}

fn surface(slices: usize, quotes: usize) -> Value {
    let slice = |&time: &f64| {
        let strikes = Vec::from_iter(spread(quotes, -0.4, 0.3).iter().map(|at| 100.0 * (at * time.sqrt()).exp()));
        json!({"time": time, "strikes": strikes, "volatilities": spread(quotes, 0.27, 0.21)})
    };
    json!({"type": "surface", "slices": Vec::from_iter(spread(slices, 0.0, 2.0).iter().map(slice))})
}

pub fn option(kind: &str, terms: Value) -> Value {
    let mut product = json!({"type": kind, "option": "put", "strike": 100, "maturity": 1});
    terms.as_object().unwrap().iter().for_each(|(name, term)| product[name] = term.clone());
    product
}

fn barrier() -> Value {
    option("barrier", json!({"barrier": 80, "direction": "down", "knock": "out"}))
}

pub fn note(dates: usize, end: f64) -> Value {
    json!({
        "type": "autocallable", "notional": 100, "times": {"count": dates, "end": end}, "coupon": 0.02,
        "coupon_barrier": 0.7, "autocall_barrier": 1, "protection_barrier": 0.6,
    })
}

fn long_script(dates: usize) -> Value {
    let looks = json!({"times": {"count": dates, "end": 1}, "do": ["high = max(high * 0.999, spot)"]});
    json!({"type": "script", "events": [looks, {"times": [1], "do": ["pay high"]}]})
}

pub fn price(model: Value, product: Value) -> Value {
    json!({"model": model, "product": product})
}

fn with_greeks(mut request: Value) -> Value {
    request["greeks"] = json!(["delta", "gamma", "vega", "rho", "theta"]);
    request
}

/// `product` is told how far through the book its trade is.
pub fn book(model: Value, count: usize, product: impl Fn(f64) -> Value) -> Value {
    let trade = |at: usize| json!({"id": at.to_string(), "product": product(at as f64 / count as f64)});
    json!({"model": model, "trades": Vec::from_iter((0..count).map(trade))})
}

fn risk(mut book: Value) -> Value {
    book["horizon"] = json!(0.1);
    book["measure"] = json!({"type": "expected_shortfall", "confidence": 0.95});
    book
}

fn with_scenarios(mut request: Value, count: usize) -> Value {
    let scenario = |(at, factor)| {
        let change = json!({"pointer": "/model/assets/0/spot", "multiply": factor});
        json!({"id": format!("{at}"), "valuation_date": 0.01, "changes": [change]})
    };
    request["scenarios"] = spread(count, 0.8, 1.2).into_iter().enumerate().map(scenario).collect();
    request
}
