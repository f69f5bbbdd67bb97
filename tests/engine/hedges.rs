//! A desk's hedges: buckets on quoted surfaces, the Greeks of payoffs that jump, and a book's Greeks by asset.

use serde_json::{Value, json};

use crate::books::{call, cdf};
use crate::engine::{assert_near, estimate, merged, refusal};

const RATE: f64 = 0.03;
const STRIKES: [f64; 7] = [70.0, 80.0, 90.0, 100.0, 110.0, 120.0, 135.0];
const SMILE: [f64; 7] = [0.31, 0.272, 0.238, 0.21, 0.195, 0.192, 0.2];

fn quoted(slices: Value) -> Value {
    let asset = json!({"name": "A", "spot": 100, "volatility": {"type": "surface", "slices": slices}});
    json!({"type": "market", "rate": RATE, "assets": [asset]})
}

fn smile(time: Value) -> Value {
    json!({"time": time, "strikes": STRIKES, "volatilities": SMILE})
}

fn european(strike: f64, maturity: f64) -> Value {
    json!({"type": "european", "option": "call", "strike": strike, "maturity": maturity})
}

/// The first and the second derivative at 0.
fn slopes(of: impl Fn(f64) -> f64) -> [f64; 2] {
    [(of(1e-3) - of(-1e-3)) / 2e-3, (of(1e-3) - 2.0 * of(0.0) + of(-1e-3)) / 1e-6]
}

/// Its error is at most 2% of `scale`, and it is as near as that error says.
#[track_caller]
fn assert_figure(found: &Value, exact: f64, scale: f64) {
    let [value, rmse] = ["value", "rmse"].map(|field| found[field].as_f64().unwrap());
    assert!(
        rmse <= 0.0205 * scale.abs() && (value - exact).abs() <= 4.5 * rmse + 2e-4 * scale.abs(),
        "{found}, expected {exact}"
    );
}

#[test]
fn a_call_on_a_quote_has_blacks_price_and_all_its_vega_in_that_labelled_bucket() {
    let model = quoted(json!([smile(json!("2028-01-01")), smile(json!("2027-07-01"))]));
    for at in [1, 3, 4] {
        let request = json!({"model": model, "product": european(STRIKES[at], 1.0), "valuation_date": "2027-01-01",
            "sensitivities": ["/model/assets/0/volatility"], "accuracy": {"rmse": 0.002}});
        let (result, price) =
            (estimate(&request), |change: f64| call(100.0, RATE, SMILE[at] + change, STRIKES[at], 1.0));
        assert_near(&result, price(0.0), 0.002);
        assert!(result.surface_fits[0].worst_miss < 3e-4 && result.warnings.is_empty(), "{:?}", result.surface_fits);
        let (buckets, vega) = (json!(result.sensitivities), slopes(price)[0]);
        for (slice, date) in ["2028-01-01", "2027-07-01"].into_iter().enumerate() {
            for (quote, strike) in STRIKES.into_iter().enumerate() {
                let bucket = &buckets[format!("/model/assets/0/volatility/slices/{slice}/volatilities/{quote}")];
                assert_figure(bucket, if (slice, quote) == (0, at) { vega } else { 0.0 }, vega);
                assert_eq!(
                    [&bucket["asset"], &bucket["date"], &bucket["strike"]],
                    [&json!("A"), &json!(date), &json!(strike)]
                );
            }
        }
    }
}

#[test]
fn a_tolerance_smooths_noisy_quotes_and_no_further_than_it_allows() {
    let noisy = Vec::from_iter(SMILE.iter().zip([1.0, -1.0].iter().cycle()).map(|(quote, sign)| quote + 0.001 * sign));
    let miss = |tolerance: Value| {
        let mut model = quoted(json!([{"time": 1, "strikes": STRIKES, "volatilities": noisy}]));
        model["assets"][0]["volatility"]["tolerance"] = tolerance;
        let result = estimate(&json!({"model": model, "product": european(100.0, 1.0)}));
        assert!(result.warnings.is_empty(), "{:?}", result.warnings);
        result.surface_fits[0].worst_miss
    };
    let (tight, loose) = (miss(Value::Null), miss(json!(0.003)));
    assert!(tight < 3e-4 && (7e-4..=0.003).contains(&loose), "{tight}, {loose}");
}

#[test]
fn a_trade_well_past_the_last_slice_is_warned_of() {
    for (maturity, codes) in [(1.2, &[][..]), (3.0, &["beyond_surface"][..])] {
        let flat = quoted(json!([{"time": 1, "strikes": [90, 110], "volatilities": [0.2, 0.2]}]));
        let result =
            estimate(&json!({"model": flat, "product": european(100.0, maturity), "accuracy": {"rmse": 0.005}}));
        assert_near(&result, call(100.0, RATE, 0.2, 100.0, maturity), 0.005);
        assert!(result.warnings.iter().map(|warning| &warning.code).eq(codes), "{:?}", result.warnings);
    }
}

/// No direction can be integrated under a surface, so these take ramps and wide differences. The coupons are digitals.
#[test]
fn coupons_that_jump_have_their_greeks_on_a_flat_surface() {
    let model = quoted(json!([{"time": 1, "strikes": [80, 120], "volatilities": [0.25, 0.25]}]));
    let coupons = json!({"type": "script", "events": [{"times": [0.25, 0.5, 1], "do": ["if spot >= 85 { pay 10 }"]}]});
    let value = |spot: f64, rate: f64, volatility: f64, passed: f64| -> f64 {
        let digital = |years: f64| {
            let deviation = volatility * years.sqrt();
            10.0 * (-rate * years).exp() * cdf(((spot / 85.0).ln() + rate * years) / deviation - 0.5 * deviation)
        };
        [0.25, 0.5, 1.0].into_iter().map(|time| digital(time - passed)).sum()
    };
    let result =
        estimate(&json!({"model": model, "product": coupons, "greeks": ["delta", "gamma", "vega", "rho", "theta"],
        "accuracy": {"greeks_relative_rmse": 0.02}}));
    let (greeks, [delta, gamma]) = (json!(result.greeks), slopes(|step| value(100.0 + step, RATE, 0.25, 0.0)));
    for (name, exact) in [
        ("delta", delta),
        ("gamma", gamma),
        ("vega", slopes(|step| value(100.0, RATE, 0.25 + step, 0.0))[0]),
        ("rho", slopes(|step| value(100.0, RATE + step, 0.25, 0.0))[0]),
        ("theta", slopes(|step| value(100.0, RATE, 0.25, step))[0]),
    ] {
        assert_figure(&greeks[name], exact, exact);
    }
}

/// Margrabe's option is Black's call on one price, struck at the other. No trade holds the second asset.
#[test]
fn a_book_has_greeks_by_asset_and_cross_gammas() {
    let asset = |name: &str, spot: f64, volatility: f64| json!({"name": name, "spot": spot, "volatility": volatility});
    let model = json!({"type": "market", "rate": RATE, "assets": [asset("A", 100.0, 0.3), asset("B", 70.0, 0.1), asset("C", 50.0, 0.2)],
        "correlation": [[1, 0, 0.4], [0, 1, 0], [0.4, 0, 1]]});
    let exchange =
        json!({"type": "script", "assets": ["A", "C"], "events": [{"times": [1], "do": ["pay max(A - 2 * C, 0)"]}]});
    let trades = json!([{"id": "exchange", "quantity": 3, "product": exchange},
        {"id": "call", "quantity": -1, "product": merged(&european(55.0, 0.5), &json!({"asset": "C"}))}]);
    let value = |[a, c]: [f64; 2], [of_a, of_c]: [f64; 2]| {
        let (first, second) = (0.3 + of_a, 0.2 + of_c);
        let between = (first * first + second * second - 0.8 * first * second).sqrt();
        3.0 * call(100.0 + a, 0.0, between, 2.0 * (50.0 + c), 1.0) - call(50.0 + c, RATE, second, 55.0, 0.5)
    };
    let result = estimate(&json!({"model": model, "trades": trades, "greeks": ["delta", "vega", "gamma"]}));
    let greeks = json!(result.greeks);
    let along = |[a, c]: [f64; 2]| slopes(|step| value([a * step, c * step], [0.0; 2]));
    let ([delta_a, gamma_a], [delta_c, gamma_c]) = (along([1.0, 0.0]), along([0.0, 1.0]));
    let cross = 0.5 * (along([1.0, 1.0])[1] - gamma_a - gamma_c);
    let vega = |[a, c]: [f64; 2]| slopes(|step| value([0.0; 2], [a * step, c * step]))[0];
    let gammas = [[gamma_a, 0.0, cross], [0.0; 3], [cross, 0.0, gamma_c]];
    for at in 0..3 {
        assert_figure(&greeks["asset_deltas"][at], [delta_a, 0.0, delta_c][at], delta_c);
        assert_figure(&greeks["asset_vegas"][at], [vega([1.0, 0.0]), 0.0, vega([0.0, 1.0])][at], vega([1.0, 0.0]));
        (0..3).for_each(|other| assert_figure(&greeks["asset_gammas"][at][other], gammas[at][other], gamma_c));
    }
}

/// The issuer never redeems at 1,000, so this is a strip of digitals that takes the adjoint of a contract with a right.
#[test]
fn a_callable_note_whose_coupons_jump_has_its_buckets() {
    let slice = |time: f64| json!({"time": time, "strikes": STRIKES, "volatilities": vec![0.25; 7]});
    let events =
        json!([{"times": [0.5, 1], "do": ["if spot >= 85 { pay 10 }"]}, {"times": [0.5], "do": ["redeem 1000"]}]);
    let result = estimate(
        &json!({"model": quoted(json!([slice(0.5), slice(1.0)])), "product": {"type": "script", "events": events},
        "sensitivities": ["/model/assets/0/spot", "/model/assets/0/volatility"], "accuracy": {"greeks_relative_rmse": 0.02}}),
    );
    let digital = |spot: f64, volatility: f64, years: f64| {
        -10.0 * slopes(|step| call(spot, RATE, volatility, 85.0 + step, years))[0]
    };
    let all = result.sensitivities.as_ref().unwrap();
    let delta = slopes(|step| digital(100.0 + step, 0.25, 0.5) + digital(100.0 + step, 0.25, 1.0))[0];
    assert_figure(&json!(all["/model/assets/0/spot"]), delta, delta);
    for years in [0.5, 1.0] {
        let buckets = || all.values().filter(|bucket| bucket.time == Some(years));
        let (found, error) = (buckets().map(|own| own.value).sum::<f64>(), buckets().map(|own| own.rmse).sum::<f64>());
        let exact = slopes(|step| digital(100.0, 0.25 + step, years))[0];
        assert!(
            error < 0.5 * exact.abs() && (found - exact).abs() <= 2.0 * error,
            "{found} ± {error}, expected {exact}"
        );
    }
}

/// Thirty notes that each need many samples. A tenth of the work gives √10 times the error, if it is spread evenly.
#[test]
fn a_book_that_is_cut_short_has_starved_no_trade() {
    let note = |at: u32| {
        let times = Vec::from_iter((1..=4).map(|quarter| 0.25 * f64::from(quarter) - 0.005 * f64::from(at)));
        let product = json!({"type": "autocallable", "notional": 100, "references": [100], "times": times, "coupon": 0.02,
            "coupon_barrier": 0.8, "autocall_barrier": 1.05, "protection_barrier": 0.75});
        json!({"id": format!("note {at}"), "product": product})
    };
    let request = json!({"model": quoted(json!([smile(json!(1))])), "trades": Vec::from_iter((0..30).map(note)), "accuracy": {"rmse": 0.01}});
    let whole = estimate(&request);
    let short = estimate(&merged(
        &request,
        &json!({"accuracy": {"max_cost": 0.1 * (whole.cost.sampling + whole.cost.checks)}}),
    ));
    assert!(whole.converged && !short.converged && short.rmse <= 0.08, "{} and {}", whole.rmse, short.rmse);
    assert!((short.value - whole.value).abs() <= 4.5 * short.rmse.hypot(whole.rmse));
}

#[test]
fn an_expired_trade_is_worth_nothing_in_a_book_and_in_its_risk() {
    let model = json!({"type": "black_scholes", "spot": 100, "rate": RATE, "volatility": 0.2});
    let option = json!({"id": "option", "product": merged(&european(90.0, 1.0), &json!({"maturity": "2026-12-31"}))});
    let script = json!({"id": "script", "product": {"type": "script", "events": [{"times": ["2026-06-01"], "do": ["pay spot"]}]}});
    let live = json!({"id": "live", "quantity": -2, "product": european(100.0, 1.0)});
    let holding = |trades: Value| json!({"model": model, "valuation_date": "2027-01-01", "trades": trades});
    let book = estimate(&merged(
        &holding(json!([option, live, script])),
        &json!({"greeks": ["delta"], "accuracy": {"rmse": 0.01}}),
    ));
    assert_near(&book, -2.0 * call(100.0, RATE, 0.2, 100.0, 1.0), 0.01);
    assert!(
        book.trades.iter().flatten().step_by(2).all(|trade| (trade.value, trade.rmse, trade.run) == (0.0, 0.0, None))
    );
    let empty = estimate(&merged(&holding(json!([option, script])), &json!({"greeks": ["delta"]})));
    assert!(empty.converged && empty.value == 0.0 && empty.greeks.unwrap().delta.unwrap().value == 0.0);

    let risk = json!({"horizon": 0.04, "measure": {"type": "value_at_risk", "confidence": 0.99}});
    let of_portfolio =
        merged(&json!({"model": model, "portfolio": [{"quantity": -2, "product": live["product"]}]}), &risk);
    assert_eq!(estimate(&merged(&holding(json!([option, live, script])), &risk)).value, estimate(&of_portfolio).value);
    for (request, cause) in [
        (merged(&of_portfolio, &json!({"trades": [live]})), "/trades: give either"),
        (merged(&holding(json!([live, live])), &risk), "/trades/1/id: is also"),
        (merged(&holding(json!([option])), &risk), "/trades: have all expired"),
    ] {
        assert!(refusal(&request).starts_with(cause), "{}", refusal(&request));
    }
}
