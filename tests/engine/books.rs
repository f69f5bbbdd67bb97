//! Books: each trade and the total against independent values, what is shared, and what is refused.

use serde_json::{Value, json};
use telescope::{Estimate, Kind, ParseError, RunError};

use crate::engine::{assert_near, book_case, cached_context, estimate, estimate_in, merged, parse, root_mean_square};

const SPOT: f64 = 100.0;
const RATE: f64 = 0.04;
const VOLATILITY: f64 = 0.25;

fn black_scholes() -> Value {
    json!({"type": "black_scholes", "spot": SPOT, "rate": RATE, "volatility": VOLATILITY})
}

pub fn cdf(x: f64) -> f64 {
    0.5 * libm::erfc(-x / 2_f64.sqrt())
}

/// Black and Scholes' call, with no dividends.
pub fn call(spot: f64, rate: f64, volatility: f64, strike: f64, years: f64) -> f64 {
    let deviation = volatility * years.sqrt();
    let d = ((spot / strike).ln() + rate * years) / deviation + 0.5 * deviation;
    spot * cdf(d) - strike * (-rate * years).exp() * cdf(d - deviation)
}

fn european(strike: f64, years: f64) -> Value {
    json!({"type": "european", "option": "call", "strike": strike, "maturity": years})
}

fn book(model: Value, trades: impl IntoIterator<Item = (f64, Value)>, rest: Value) -> Value {
    let trade = |(at, (quantity, product))| json!({"id": format!("t{at}"), "quantity": quantity, "product": product});
    merged(&json!({"model": model, "trades": Vec::from_iter(trades.into_iter().enumerate().map(trade))}), &rest)
}

fn runs(result: &Estimate) -> Vec<Option<u32>> {
    result.trades.iter().flatten().map(|trade| trade.run).collect()
}

#[test]
fn the_total_and_every_trade_meet_their_references() {
    for (name, rmse) in [("strip", 0.02), ("mixed-book", 0.02)] {
        let case = book_case(name);
        let result = estimate(&merged(&case["request"], &json!({"accuracy": {"rmse": rmse}})));
        assert_near(&result, case["value"].as_f64().unwrap(), rmse);
        let trades = result.trades.as_ref().unwrap();
        assert_eq!(trades.len(), case["trades"].as_array().unwrap().len());
        for (at, trade) in trades.iter().enumerate() {
            let miss = (trade.value - case["trades"][at].as_f64().unwrap()).abs();
            assert!(
                trade.id == format!("t{at}") && trade.rmse <= rmse && miss <= 4.5 * trade.rmse + 1e-3,
                "{name}: {trade:?}"
            );
        }
        assert!((result.levels.iter().map(|level| level.mean).sum::<f64>() - result.value).abs() < 1e-3, "{name}");
    }
}

#[test]
fn the_error_of_a_total_over_several_runs_is_true() {
    // Euler steps give each run a bias, and these have one sign.
    let terms = [(90.0, 0.5), (100.0, 1.0), (120.0, 2.0)];
    let digital = |(strike, years): (f64, f64)| {
        (30.0, json!({"type": "digital", "option": "call", "strike": strike, "maturity": years}))
    };
    let of_digital = |(strike, years): (f64, f64)| {
        30.0 * (call(SPOT, RATE, VOLATILITY, strike - 1e-3, years) - call(SPOT, RATE, VOLATILITY, strike + 1e-3, years))
            / 2e-3
    };
    let (exact, rmse) = (terms.map(of_digital).iter().sum::<f64>(), 0.05);
    let request =
        book(black_scholes(), terms.map(digital), json!({"accuracy": {"rmse": rmse}, "method": {"scheme": "euler"}}));
    let results = Vec::from_iter((1..=30).map(|seed| estimate(&merged(&request, &json!({"seed": seed})))));
    assert!(
        results
            .iter()
            .all(|result| result.converged && result.rmse <= rmse && runs(result) == [Some(0), Some(1), Some(2)])
    );
    let error = root_mean_square(results.iter().map(|result| result.value - exact));
    assert!(error <= 1.3 * rmse, "{error}");
}

#[test]
fn a_trade_is_worth_in_a_book_what_it_is_alone() {
    let terms =
        |kind: &str, more: Value| merged(&json!({"type": kind, "option": "put", "strike": 105, "maturity": 1}), &more);
    let note = |count: u32, end: f64| {
        json!({"type": "autocallable", "notional": 100, "times": {"count": count, "end": end}, "coupon": 0.02,
            "coupon_barrier": 0.8, "autocall_barrier": 1, "protection_barrier": 0.7})
    };
    let knock = json!({"barrier": 80, "direction": "down", "knock": "out", "rebate": 1});
    let products = [
        terms("european", json!({})),
        terms("european", json!({"maturity": 0.3, "option": "call"})),
        terms("european", json!({"maturity": 0})),
        terms("asian", json!({"observation_count": 12})),
        terms("asian", json!({"observation_count": 12, "strike": 95, "option": "call"})),
        terms("barrier", knock.clone()),
        terms("barrier", merged(&knock, &json!({"strike": 110}))),
        terms("lookback", json!({})),
        terms("american", json!({"exercise_times": [0.5, 1]})),
        terms(
            "compound",
            json!({"strike": 8, "maturity": 0.5, "underlying": {"option": "call", "strike": 100, "maturity": 1}}),
        ),
        note(4, 1.0),
        note(6, 1.5),
    ];
    let quantities = || [2.0, -1.5, 0.5].into_iter().cycle();
    let result =
        estimate(&book(black_scholes(), quantities().zip(products.clone()), json!({"accuracy": {"rmse": 0.1}})));
    assert!(result.converged && result.rmse <= 0.1, "{result:?}");
    for ((trade, product), quantity) in result.trades.iter().flatten().zip(products).zip(quantities()) {
        let alone =
            estimate(&json!({"model": black_scholes(), "product": product, "accuracy": {"rmse": 0.02}, "seed": 2}));
        assert!(
            (trade.value - quantity * alone.value).abs() <= 4.5 * trade.rmse.hypot(quantity * alone.rmse) + 1e-9,
            "{trade:?}"
        );
    }
    let runs = runs(&result);
    assert!([0, 3, 5, 10].iter().all(|&first| runs[first] == runs[first + 1]) && runs[0] != runs[3], "{runs:?}");
}

#[test]
fn the_errors_of_trades_that_hedge_each_other_cancel() {
    let of = |second: f64| {
        estimate(&book(
            black_scholes(),
            [(1.0, european(100.0, 1.0)), (second, european(101.0, 1.0))],
            json!({"accuracy": {"rmse": 0.01}, "method": {"sampling": "pseudo"}}),
        ))
    };
    let (spread, both) = (of(-1.0), of(1.0));
    assert_near(&spread, call(SPOT, RATE, VOLATILITY, 100.0, 1.0) - call(SPOT, RATE, VOLATILITY, 101.0, 1.0), 0.002);
    assert!(both.cost.sampling > 2.0 * spread.cost.sampling);
}

#[test]
fn easy_trades_do_not_take_a_hard_ones_samples() {
    let trades = (0..20).map(|at| (if at == 7 { 3000.0 } else { 1.0 }, european(90.0 + f64::from(at), 1.0)));
    let result =
        estimate(&book(black_scholes(), trades, json!({"accuracy": {"rmse": 3}, "method": {"sampling": "pseudo"}})));
    let samples = |place: usize| {
        result.levels.iter().filter(|level| level.run == runs(&result)[place]).map(|level| level.samples).sum::<u64>()
    };
    assert!(result.converged && samples(7) > 5 * samples(0), "{:?}", result.levels);
}

#[test]
fn trades_that_share_their_paths_have_greeks_of_their_own() {
    let holdings = [(3.0, 100.0, 1.0), (-2.0, 110.0, 0.5), (0.0, 90.0, 2.0), (1.0, 95.0, 1.0), (1.0, 105.0, 0.75)];
    let trades = holdings.map(|(units, strike, years)| (units, european(strike, years)));
    let result = estimate(&book(black_scholes(), trades, json!({"greeks": ["gamma", "delta"]})));
    let mut total = 0.0;
    for (trade, (units, strike, years)) in result.trades.as_ref().unwrap().iter().zip(holdings) {
        let [down, here, up] =
            [-0.01, 0.0, 0.01].map(|step| units * call(SPOT + step, RATE, VOLATILITY, strike, years));
        let greeks = trade.greeks.as_ref().unwrap();
        for (found, exact) in [(&greeks.delta, (up - down) / 0.02), (&greeks.gamma, (up - 2.0 * here + down) / 1e-4)] {
            let found = found.as_ref().unwrap();
            assert!(
                found.rmse <= 0.02 * exact.abs() && (found.value - exact).abs() <= 4.5 * found.rmse,
                "{found:?}, {exact}"
            );
        }
        total += greeks.delta.as_ref().unwrap().value;
    }
    assert!((total - result.greeks.unwrap().delta.unwrap().value).abs() < 1e-9);
}

#[test]
fn a_books_greeks_and_sensitivities_are_the_sums_of_its_trades() {
    let holdings = [(3.0, 100.0, 1.0), (-2.0, 110.0, 0.5), (0.0, 90.0, 2.0)];
    let value = |spot: f64, rate: f64, volatility: f64, passed: f64| -> f64 {
        let options =
            holdings.iter().map(|&(units, strike, years)| units * call(spot, rate, volatility, strike, years - passed));
        // The barrier is out of reach, and watching it continuously sends that trade to differences.
        options.sum::<f64>() + call(spot, rate, volatility, 95.0, 1.0 - passed)
    };
    let barrier =
        merged(&european(95.0, 1.0), &json!({"type": "barrier", "barrier": 10, "direction": "down", "knock": "out"}));
    let trades =
        holdings.map(|(units, strike, years)| (units, european(strike, years))).into_iter().chain([(1.0, barrier)]);
    let asked = json!({"greeks": ["delta", "theta"], "sensitivities": ["/model/volatility", "/model/rate"]});
    let result = estimate(&book(black_scholes(), trades, asked));
    let (greeks, by_number) = (result.greeks.as_ref().unwrap(), result.sensitivities.as_ref().unwrap());
    let slope = |of: &dyn Fn(f64) -> f64| (of(1e-5) - of(-1e-5)) / 2e-5;
    for (found, exact) in [
        (greeks.delta.as_ref().unwrap(), slope(&|step| value(SPOT + step, RATE, VOLATILITY, 0.0))),
        (greeks.theta.as_ref().unwrap(), slope(&|step| value(SPOT, RATE, VOLATILITY, step))),
        (&by_number["/model/rate"], slope(&|step| value(SPOT, RATE + step, VOLATILITY, 0.0))),
        (&by_number["/model/volatility"], slope(&|step| value(SPOT, RATE, VOLATILITY + step, 0.0))),
    ] {
        assert!(
            found.rmse <= 0.0105 * exact.abs() && (found.value - exact).abs() <= 4.5 * found.rmse,
            "{found:?}, {exact}"
        );
    }
    assert!(result.converged && by_number.len() == 2 && runs(&result)[2].is_none());
}

#[test]
fn a_book_has_the_same_bits_on_any_threads_and_cache() {
    let request = merged(
        &book_case("mixed-book")["request"],
        &json!({"sensitivities": ["/model/rate"], "accuracy": {"greeks_relative_rmse": 0.05}}),
    );
    let warm = cached_context(3);
    let results = [&cached_context(1), &warm, &warm].map(|context| estimate_in(context, &request));
    assert!(
        results
            .iter()
            .all(|each| (&each.trades, &each.sensitivities) == (&results[0].trades, &results[0].sensitivities))
    );
}

#[test]
fn a_spent_budget_still_gives_every_trade_and_says_so() {
    let case = book_case("mixed-book");
    for (budget, code) in
        [(json!({"max_cost": 1e5}), "max_cost_reached"), (json!({"max_seconds": 1e-3}), "max_seconds_reached")]
    {
        let result = estimate(&merged(&case["request"], &json!({"accuracy": merged(&json!({"rmse": 1e-7}), &budget)})));
        assert!(
            !result.converged && result.warnings.iter().map(|warning| &warning.code).eq([code]),
            "{:?}",
            result.warnings
        );
        assert!(
            (result.value - case["value"].as_f64().unwrap()).abs() <= 4.5 * result.rmse + 1e-3 && result.rmse < 100.0
        );
    }
}

#[test]
fn every_bad_trade_is_listed_with_its_position_and_id() {
    let trades = [
        european(100.0, 1.0),
        european(-1.0, 1.0),
        merged(&european(100.0, 1.0), &json!({"asset": "B"})),
        json!({"type": "script", "events": [{"times": [1], "do": ["pay spto"]}]}),
        european(100.0, 1.0),
    ];
    let mut request =
        book(black_scholes(), trades.map(|product| (1.0, product)), json!({"sensitivities": ["/model/kappa"]}));
    request["trades"][4]["id"] = "t0".into();
    let Err(ParseError::Invalid(invalid)) = parse(Kind::Book, &request) else { panic!("it was accepted") };
    let expected = [
        ("/sensitivities/0", "points to nothing"),
        ("/trades/1/product/strike", "\"t1\""),
        ("/trades/2/product/asset", "\"t2\""),
        ("/trades/3/product/events/0/do/0", "\"t3\""),
        ("/trades/4/id", "trade 0"),
    ];
    assert_eq!(invalid.errors.len(), expected.len(), "{invalid}");
    assert!(
        invalid
            .errors
            .iter()
            .zip(expected)
            .all(|(error, (pointer, words))| error.pointer == pointer && error.detail.contains(words)),
        "{invalid}"
    );
}

#[test]
fn a_missing_valuation_date_hides_no_other_trades_fault() {
    let changes = [json!({"maturity": "2030-01-15"}), json!({}), json!({"asset": "B"})];
    let request = book(black_scholes(), changes.map(|change| (1.0, merged(&european(100.0, 1.0), &change))), json!({}));
    let Err(ParseError::Invalid(invalid)) = parse(Kind::Book, &request) else { panic!("it was accepted") };
    let pointers = Vec::from_iter(invalid.errors.iter().map(|error| &error.pointer));
    assert_eq!(pointers, ["/valuation_date", "/trades/0/product/maturity", "/trades/2/product/asset"]);
}

#[test]
fn a_payment_that_is_not_finite_names_its_trade() {
    let script = |line: &str| (1.0, json!({"type": "script", "events": [{"times": [1], "do": [line]}]}));
    let request = book(black_scholes(), [script("pay ln(spot + 1)"), script("pay ln(spot - 100)")], json!({}));
    let Err(RunError::Failed(reason)) = parse(Kind::Book, &request).unwrap().run(&cached_context(1)) else {
        panic!("it did not fail")
    };
    assert!(reason.starts_with("/trades/1/product/events/0/do/0") && reason.contains("\"t1\""), "{reason}");
}
