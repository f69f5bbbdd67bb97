//! Scenarios of prices and books, against formulas and against the same contracts posted afresh.

use serde_json::{Value, json};
use telescope::results::Sensitivity;

use crate::engine::{assert_figure, assert_meets_case, cached_context, estimate, estimate_in, merged, refusal};
use crate::plain::market::black;

const RMSE: f64 = 0.005;

fn market() -> Value {
    json!({"type": "market", "rate": 0.04, "assets": [{"name": "A", "spot": 100, "volatility": 0.25}]})
}

fn option(kind: &str, terms: Value) -> Value {
    merged(&json!({"type": kind, "option": "call", "strike": 100, "maturity": 1}), &terms)
}

/// Black and Scholes' call, at the market's rate.
fn call(spot: f64, strike: f64, volatility: f64, years: f64) -> f64 {
    (-0.04 * years).exp() * black(spot * (0.04 * years).exp(), strike, volatility * years.sqrt())
}

fn spot_at(spot: f64, years: f64) -> Value {
    json!({"id": "moved", "valuation_date": years, "changes": [{"pointer": "/model/assets/0/spot", "set": spot}]})
}

/// The product's value in one scenario, with the errors of the price and of the change.
fn value_in(model: &Value, product: &Value, scenario: Value) -> Sensitivity {
    let result =
        estimate(&json!({"model": model, "product": product, "scenarios": [scenario], "accuracy": {"rmse": RMSE}}));
    assert!(result.converged, "{result:?}");
    let mut value = result.scenarios.unwrap().remove(0).change;
    (value.value, value.rmse) = (result.value + value.value, result.rmse + value.rmse);
    value
}

#[track_caller]
fn assert_is_priced_as(mut value: Sensitivity, model: Value, product: Value) {
    let afresh = estimate(&json!({"model": model, "product": product, "accuracy": {"rmse": RMSE}}));
    value.rmse = value.rmse.hypot(afresh.rmse);
    assert_figure(&value, afresh.value, 3.0 * RMSE);
}

fn at_spot(spot: f64, history: Value) -> Value {
    let mut model = market();
    model["assets"][0] = merged(&model["assets"][0], &json!({"spot": spot, "history": history}));
    model
}

#[test]
fn a_notes_ladder_and_a_bermudans_grid_meet_backward_induction() {
    for (name, rmse) in [("note-ladder", 0.05), ("bermudan-grid", 0.003)] {
        assert!(assert_meets_case(name, rmse).scenarios.unwrap().iter().all(|scenario| scenario.change.rmse <= rmse));
    }
}

#[test]
fn changes_are_made_in_order_and_more_scenarios_than_one_batch_keep_theirs() {
    let scenario = |at: i32| {
        let volatility = |change: Value| merged(&json!({"pointer": "/model/assets/0/volatility"}), &change);
        json!({"id": at.to_string(), "changes": [volatility(json!({"multiply": 0.4})), volatility(json!({"add": 0.01 * f64::from(at)}))]})
    };
    let scenarios = Vec::from_iter((0..40).map(scenario));
    let result =
        estimate(&json!({"model": market(), "product": option("european", json!({})), "scenarios": scenarios}));
    for (at, scenario) in (0..).zip(result.scenarios.unwrap()) {
        let expected = call(100.0, 100.0, 0.1 + 0.01 * f64::from(at), 1.0) - call(100.0, 100.0, 0.25, 1.0);
        assert_eq!(scenario.id, at.to_string());
        assert_figure(&scenario.change, expected, result.tolerance);
    }
}

#[test]
fn shared_numbers_leave_a_small_move_a_small_error() {
    let request = json!({"model": market(), "product": option("asian", json!({"observation_count": 12})), "accuracy": {"rmse": 0.05}});
    let result = estimate(&merged(&request, &json!({"scenarios": [spot_at(100.01, 0.0)]})));
    let delta = estimate(&merged(&request, &json!({"greeks": ["delta"]}))).greeks.unwrap().delta.unwrap();
    let change = &result.scenarios.unwrap()[0].change;
    // Independent runs would miss by about the tolerance.
    assert!((change.value - 0.01 * delta.value).abs() < 0.001, "{change:?} {delta:?}");
}

#[test]
fn a_note_without_references_keeps_todays() {
    let note = json!({"type": "autocallable", "notional": 100, "times": [1], "coupon": 0, "autocall_barrier": 1, "protection_barrier": 1});
    // It pays min(S, 100).
    assert_figure(&value_in(&market(), &note, spot_at(80.0, 0.0)), 80.0 - call(80.0, 100.0, 0.25, 1.0), 2.0 * RMSE);
}

#[test]
fn a_later_day_shortens_an_option_and_pays_one_that_has_expired() {
    let european = option("european", json!({}));
    assert_figure(&value_in(&market(), &european, spot_at(104.0, 0.25)), call(104.0, 100.0, 0.25, 0.75), 2.0 * RMSE);
    for (product, years) in [(european.clone(), 1.0), (european, 1.5), (option("american", json!({})), 1.5)] {
        assert_figure(&value_in(&market(), &product, spot_at(104.0, years)), 4.0, 2.0 * RMSE);
    }
}

#[test]
fn what_expires_today_is_settled_by_tomorrow() {
    for kind in ["european", "american", "asian"] {
        let put = option(kind, json!({"option": "put", "strike": 105, "maturity": 0}));
        assert_figure(&value_in(&market(), &put, spot_at(90.0, 0.01)), 5.0, 2.0 * RMSE);
    }
}

#[test]
fn a_lookback_on_dates_keeps_todays_spot_as_its_extreme() {
    let lookback = option("lookback", json!({"strike": 90, "maturity": 0.03, "observation_count": 2}));
    assert_figure(&value_in(&market(), &lookback, spot_at(80.0, 0.05)), 10.0, 2.0 * RMSE);
}

/// The call is struck on a quote, so its price is Black's on the forward of that day.
#[test]
fn a_dividend_on_the_way_comes_off_a_surfaces_forward_only_once() {
    let (mut model, day) = (market(), 1.0 / 365.0);
    let slice = json!({"time": 0.5, "strikes": [80, 100, 120], "volatilities": [0.3, 0.24, 0.21]});
    model["assets"][0]["volatility"] = json!({"type": "surface", "slices": [slice]});
    model["assets"][0]["dividends"] = json!([{"time": day, "amount": 5}]);
    let value = value_in(&model, &option("european", json!({"maturity": 0.5})), spot_at(95.0, day));
    assert_figure(&value, call(95.0, 100.0, 0.24, 0.5 - day), 2.0 * RMSE);
}

#[test]
fn curves_volatilities_and_dividends_stay_at_their_dates() {
    let asset = |volatility: Value, dividends: Value| json!([{"name": "A", "spot": 100, "volatility": volatility, "dividends": dividends}]);
    let term = json!({"type": "term", "times": [0.5, 1], "volatilities": [0.1, 0.05_f64.sqrt()], "implied": false});
    let dividends = json!([{"time": 0.25, "amount": 3}, {"time": 0.75, "amount": 2}]);
    let today =
        json!({"type": "market", "rate": {"times": [0.5, 1], "rates": [0.01, 0.04]}, "assets": asset(term, dividends)});
    let then =
        json!({"type": "market", "rate": 0.07, "assets": asset(json!(0.3), json!([{"time": 0.25, "amount": 2}]))});
    for kind in ["european", "american"] {
        let value = value_in(&today, &option(kind, json!({"option": "put"})), spot_at(100.0, 0.5));
        assert_is_priced_as(value, then.clone(), option(kind, json!({"option": "put", "maturity": 0.5})));
    }
}

#[test]
fn a_flat_surface_on_a_later_day_has_blacks_price() {
    let slice = |time: f64| json!({"time": time, "strikes": [80, 100, 120], "volatilities": [0.25, 0.25, 0.25]});
    let mut model = market();
    model["assets"][0]["volatility"] = json!({"type": "surface", "slices": [slice(0.2), slice(0.6), slice(1.0)]});
    for kind in ["european", "american"] {
        assert_figure(
            &value_in(&model, &option(kind, json!({})), spot_at(93.0, 0.3)),
            call(93.0, 100.0, 0.25, 0.7),
            2.0 * RMSE,
        );
    }
}

#[test]
fn fixings_on_the_way_are_at_the_scenarios_spot() {
    let asian = |terms: Value| option("asian", terms);
    let value = value_in(&market(), &asian(json!({"observation_count": 4})), spot_at(110.0, 0.6));
    let afresh = asian(json!({"maturity": 0.4, "observation_times": [0.15, 0.4], "past_fixings": [110, 110]}));
    assert_is_priced_as(value, at_spot(110.0, Value::Null), afresh);

    let value = value_in(&market(), &asian(json!({"running_average": 90, "elapsed": 0.2})), spot_at(110.0, 0.6));
    let afresh = asian(json!({"maturity": 0.4, "running_average": 105, "elapsed": 0.8}));
    assert_is_priced_as(value, at_spot(110.0, Value::Null), afresh);
}

#[test]
fn what_is_paid_on_the_way_counts_and_a_scripts_time_stays() {
    let events = json!([{"times": [-0.1, 0.25, 0.5], "do": ["pay spot / 10 + time"]}, {"times": [1], "do": ["if time == 1 { pay 100 }"]}]);
    let model = at_spot(100.0, json!({"times": [-0.1], "prices": [95]}));
    let value = value_in(&model, &json!({"type": "script", "events": events}), spot_at(120.0, 0.7));
    assert_figure(&value, 12.25 + 12.5 + 100.0 * (-0.04_f64 * 0.3).exp(), 2.0 * RMSE);

    for looks in [json!({}), json!({"observation_count": 10})] {
        let touch = merged(
            &json!({"type": "touch", "maturity": 1, "upper": 115, "knock": "in", "payout": 7, "paid": "hit"}),
            &looks,
        );
        assert_figure(&value_in(&market(), &touch, spot_at(120.0, 0.35)), 7.0, 2.0 * RMSE);
    }
}

#[test]
fn a_continuous_watch_has_seen_todays_spot() {
    let knocked_out = option("barrier", json!({"barrier": 101, "direction": "down", "knock": "out"}));
    let monitor = json!({"hit": {"type": "touched", "lower": 101, "until": 1}});
    let as_script =
        json!({"type": "script", "monitors": monitor, "events": [{"times": [1], "do": ["pay (not hit) * spot"]}]});
    for (product, years) in [(&knocked_out, 0.0), (&knocked_out, 0.1), (&as_script, 0.0), (&as_script, 0.1)] {
        assert_figure(&value_in(&market(), product, spot_at(120.0, years)), 0.0, 1e-9);
    }
    let lookback = option("lookback", json!({"option": "put", "strike": null}));
    for (spot, maximum) in [(80.0, 100), (120.0, 120)] {
        let afresh = merged(&lookback, &json!({"running_extremum": maximum}));
        for product in [lookback.clone(), merged(&lookback, &json!({"running_extremum": 100}))] {
            assert_is_priced_as(
                value_in(&market(), &product, spot_at(spot, 0.0)),
                at_spot(spot, Value::Null),
                afresh.clone(),
            );
        }
    }
}

#[test]
fn a_books_changes_are_its_trades_and_one_that_nothing_moves_has_none() {
    let asset = |name: &str| json!({"name": name, "spot": 100, "volatility": 0.25});
    let model = json!({"type": "market", "rate": 0.04, "assets": [asset("A"), asset("B")], "correlation": [[1, 0.3], [0.3, 1]]});
    let trade = |id: &str, quantity: f64, product: Value| json!({"id": id, "quantity": quantity, "product": product});
    let trades = [
        trade("expired", 1.0, option("european", json!({"asset": "A", "maturity": -1}))),
        trade("european", -2.0, option("european", json!({"asset": "A", "strike": 90}))),
        trade("american", 3.0, option("american", json!({"asset": "A"}))),
        trade("other", 1.0, option("european", json!({"asset": "B"}))),
    ];
    let request = json!({"model": model, "trades": trades, "scenarios": [spot_at(85.0, 0.0)], "greeks": ["delta"], "accuracy": {"rmse": 0.02}});
    let [result, on_one_thread] = [0, 1].map(|threads| estimate_in(&cached_context(threads), &request));
    assert!(result.converged && result.greeks.is_some() && result.scenarios == on_one_thread.scenarios);
    let change = |strike: f64| call(85.0, strike, 0.25, 1.0) - call(100.0, strike, 0.25, 1.0);
    let (expected, scenario) = ([0.0, -2.0 * change(90.0), 3.0 * change(100.0), 0.0], &result.scenarios.unwrap()[0]);
    assert_figure(&scenario.change, expected.iter().sum(), 0.02);
    for (trade, expected) in scenario.trades.as_ref().unwrap().iter().zip(expected) {
        assert_figure(&trade.change, expected, if expected == 0.0 { 0.0 } else { 0.03 });
    }
}

#[test]
fn a_bad_scenario_is_refused_by_its_name() {
    let change = |pointer: &str, change: Value| json!([{"id": "crash", "changes": [merged(&json!({"pointer": pointer}), &change)]}]);
    for (scenarios, fault) in [
        (
            change("/model/assets/0/spto", json!({"add": 1})),
            "/scenarios/0/changes/0/pointer: \"/model/assets/0/spto\" points to nothing; did you mean `spot`?",
        ),
        (
            change("/product/strike", json!({"add": 1})),
            "/scenarios/0/changes/0/pointer: \"/product/strike\" must be a JSON pointer into the model",
        ),
        (change("/model/rate", json!({"add": 1, "set": 0})), "/scenarios/0/changes/0: needs one of"),
        (
            change("/model/assets/0/volatility", json!({"add": -0.3})),
            "/scenarios/0: in scenario \"crash\", /model/assets/0/volatility",
        ),
        (change("/model/assets/0/spot", json!({"multiply": 1e308})), "/model/assets/0/spot must be a finite number"),
        (change("/model/rate", json!({"set": 90})), "/model/rate compounds to over"),
        (json!([{"id": "crash"}, {"id": "crash"}]), "/scenarios/1/id: is also the id of scenario 0"),
    ] {
        let refusal =
            refusal(&json!({"model": market(), "product": option("european", json!({})), "scenarios": scenarios}));
        assert!(refusal.contains(fault) && refusal.contains("scenario \"crash\""), "{refusal}");
    }
}
