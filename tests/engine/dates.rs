//! Dates, schedules, and trades that have already begun.

use serde_json::{Value, json};
use telescope::Kind;

use crate::engine::{assert_agree, assert_near, estimate, merged, parse, refusal};

/// A call on an asset that stands at 100 on 15 March 2027, with fixings of 110, 88 and, today, 101.
fn request(product: Value) -> Value {
    let history = json!({"times": ["2027-01-15", "2027-02-15", "2027-03-15"], "prices": [110, 88, 101]});
    json!({
        "valuation_date": "2027-03-15",
        "model": {"type": "market", "rate": 0.05, "assets": [{"name": "A", "spot": 100, "volatility": 0.2, "history": history}]},
        "product": merged(&json!({"type": "european", "option": "call", "strike": 100, "maturity": "2027-05-27"}), &product),
    })
}

fn parsed(request: &Value) -> Value {
    json!(parse(Kind::Price, request).unwrap())
}

#[test]
fn a_date_is_its_days_over_365_however_it_is_typed() {
    let clean = parsed(&request(json!({"maturity": 0.2})));
    for date in [
        json!("2027-05-27"),
        json!("2027-5-27"),
        json!("20270527"),
        json!(20_270_527),
        json!("27 May 2027"),
        json!("2027-05-27T00:00:00Z"),
    ] {
        assert_eq!(parsed(&request(json!({"maturity": date}))), clean, "{date}");
    }
    for today in [json!("15 Mar 2027"), json!(20_270_315)] {
        assert_eq!(parsed(&merged(&request(json!({})), &json!({"valuation_date": today}))), clean);
    }
}

#[test]
fn each_form_of_schedule_shows_in_the_result() {
    let rolled = json!({"from": "2027-03-15", "until": "2027-05-15", "every": "1m", "holidays": ["2027-04-15"]});
    for (schedule, dates) in [
        (json!(["2027-04-01", 0.2]), json!(["2027-04-01", "2027-05-27"])),
        (json!({"count": 2, "end": "2027-03-25"}), json!(["2027-03-20", "2027-03-25"])),
        (rolled, json!(["2027-04-16", "2027-05-17"])),
    ] {
        let result = json!(estimate(&request(json!({"type": "asian", "observation_times": schedule}))));
        assert_eq!(result["schedules"][0]["pointer"], "/product/observation_times");
        assert_eq!(result["schedules"][0]["dates"], dates);
    }
}

#[test]
fn risks_calibrations_and_pilots_take_dates_too() {
    let model = json!({"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2});
    let product = request(json!({}))["product"].clone();
    let portfolio = json!({"portfolio": [{"quantity": 1, "product": product}], "horizon": "2027-03-25", "measure": {"type": "value_at_risk", "confidence": 0.9}});
    let dated = |fields| merged(&json!({"model": model, "valuation_date": "2027-03-15"}), &fields);
    for (kind, request, pointer, years) in [
        (Kind::Risk, dated(portfolio), "/horizon", 10.0 / 365.0),
        (
            Kind::Calibration,
            dated(json!({"quotes": [{"product": product, "price": 4}]})),
            "/quotes/0/product/maturity",
            0.2,
        ),
        (Kind::Pilot, json!({"price": request(json!({}))}), "/price/product/maturity", 0.2),
    ] {
        assert_eq!(json!(parse(kind, &request).unwrap()).pointer(pointer), Some(&json!(years)));
    }
}

#[test]
fn past_observations_are_read_from_the_history() {
    let (all, to_come) =
        (["2027-01-15", "2027-02-15", "2027-03-15", "2027-04-15", "2027-05-17"], ["2027-04-15", "2027-05-17"]);
    let barrier = |level, knock| json!({"type": "barrier", "barrier": level, "direction": "down", "knock": knock});
    for (seasoned, fresh) in [
        (
            json!({"type": "asian"}),
            json!({"type": "asian", "observation_times": to_come, "past_fixings": [110, 88, 101]}),
        ),
        (
            json!({"type": "lookback"}),
            json!({"type": "lookback", "observation_times": to_come, "running_extremum": 110}),
        ),
        (barrier(90, "in"), json!({})),
        (barrier(87, "out"), merged(&barrier(87, "out"), &json!({"observation_times": to_come}))),
    ] {
        let seasoned = request(merged(&seasoned, &json!({"observation_times": all})));
        assert_agree(
            &estimate(&seasoned),
            &estimate(&merged(&request(fresh), &json!({"seed": 2}))),
            &seasoned.to_string(),
        );
    }
    // A rebate that was paid at an earlier hit is gone, and one due today or at maturity is not.
    let knocked = |level, direction, paid, times: &[&str]| {
        let terms = json!({"direction": direction, "rebate": 5, "rebate_paid": paid, "observation_times": times});
        estimate(&request(merged(&barrier(level, "out"), &terms)))
    };
    assert_near(&knocked(90, "down", "hit", &all), 0.0, 0.0);
    assert_near(&knocked(90, "down", "maturity", &all), 5.0 * f64::exp(-0.01), 0.0);
    assert_near(&knocked(101, "up", "hit", &all[2..]), 5.0, 0.0);
    assert_near(&estimate(&request(json!({"maturity": "2027-03-15", "strike": 90}))), 11.0, 0.0);
}

#[test]
fn a_fixing_for_today_that_is_left_out_is_the_spot() {
    let mut asian = request(json!({"type": "asian", "strike": 90, "observation_times": ["2027-02-15", "2027-03-15"]}));
    asian["model"]["assets"][0]["history"] = json!({"times": ["2027-02-15"], "prices": [88]});
    asian["greeks"] = json!(["delta"]);
    let result = estimate(&asian);
    assert_near(&result, 4.0 * f64::exp(-0.01), 0.0);
    assert!((result.greeks.unwrap().delta.unwrap().value - 0.5 * f64::exp(-0.01)).abs() < 1e-9);
}

#[test]
fn a_bad_date_or_schedule_is_refused_at_its_field() {
    let observed = |times: Value| request(json!({"type": "asian", "observation_times": times}));
    let rolled = |until, every| observed(json!({"from": "2027-03-15", "until": until, "every": every}));
    let undated = |request: Value| {
        merged(
            &request,
            &json!({"valuation_date": null, "model": {"assets": [{"name": "A", "spot": 1, "volatility": 0.2}]}}),
        )
    };
    let flat = json!({"model": {"type": "black_scholes", "assets": null, "spot": 100, "volatility": 0.2}});
    for (request, expected) in [
        (request(json!({"maturity": "2027-02-30"})), "/product/maturity: \"2027-02-30\" has no such day"),
        (request(json!({"maturity": "05/03/2028"})), "/product/maturity: \"05/03/2028\" is ambiguous"),
        (request(json!({"maturity": "2027-03-14"})), "/product/maturity: 2027-03-14 is before the valuation_date"),
        (request(json!({"maturity": "2400-01-01"})), "/product/maturity: 2400-01-01 is over 200 years"),
        (
            request(json!({"maturity": "0.5"})),
            "/product/maturity: must be a number, not the text \"0.5\": write it without",
        ),
        (merged(&request(json!({})), &json!({"valuation_date": "today"})), "/valuation_date: \"today\" is not a date"),
        (undated(request(json!({}))), "; /valuation_date: is required"),
        (
            undated(observed(json!({"from": 0, "until": 0.1, "every": "1w"}))),
            "/product/observation_times: is a schedule of dates",
        ),
        (observed(json!(["2027-05-01", "2027-04-01"])), "/product/observation_times/1: must be later"),
        (
            observed(json!(["2027-02-16", "2027-04-01"])),
            "/model/assets/0/history: has no price of \"A\" for 2027-02-16",
        ),
        (merged(&observed(json!(["2027-02-15"])), &flat), "/product/observation_times/0: 2027-02-15 is before today"),
        (
            observed(json!({"count": 1e9, "end": 0.1})),
            "/product/observation_times/count: must be at least 1 and at most 100000",
        ),
        (observed(json!({"count": 3})), "/product/observation_times/end: `end` is required"),
        (rolled("2027-05-15", "monthly"), "/product/observation_times/every: must be like"),
        (rolled("2027-04-01", "1m"), "/product/observation_times/until: is 2027-04-01, before the end"),
        (observed(json!({"from": -200, "until": 200, "every": "1d"})), "/product/observation_times: has 104286 dates"),
    ] {
        assert!(refusal(&request).contains(expected), "{expected}, not {}", refusal(&request));
    }
}
