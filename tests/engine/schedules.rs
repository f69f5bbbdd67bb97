//! Calendars, rolls, stubs and payment lags. The dates and values are QuantLib 1.44's.

use serde_json::{Value, json};
use telescope::products::Event;
use telescope::{Kind, Request};

use crate::engine::{estimate, merged, parse, refusal};

fn priced(product: Value) -> Value {
    let model = json!({"type": "market", "rate": 0.05, "assets": [{"name": "A", "spot": 100, "volatility": 0.2}]});
    json!({"valuation_date": "2027-03-15", "model": model, "product": product})
}

/// A script that pays 1 at each time of an event.
fn annuity(event: Value) -> Value {
    priced(json!({"type": "script", "events": [merged(&json!({"do": ["pay 1"]}), &event)]}))
}

fn rule(from: &str, until: &str, every: &str, more: Value) -> Value {
    json!({"times": merged(&json!({"from": from, "until": until, "every": every}), &more)})
}

fn lagged(event: Value, days: Value) -> Value {
    merged(&event, &json!({"payment_lag": days}))
}

/// The dates on which an event pays.
fn paid_on(event: Value) -> String {
    let schedules = estimate(&annuity(event)).schedules;
    Vec::from_iter(schedules.last().unwrap().dates.iter().flatten().map(ToString::to_string)).join(" ")
}

#[test]
fn an_annuity_on_each_kind_of_schedule_has_its_value() {
    let stub = |stub| rule("2027-04-30", "2029-04-11", "3m", json!({"stub": stub}));
    let roll = |roll| rule("2027-04-01", "2029-04-01", "1m", json!({"roll": roll, "calendar": "target"}));
    let daily = |calendar| rule("2027-03-15", "2033-12-29", "1d", json!({"calendar": calendar}));
    for (event, value) in [
        (rule("2027-03-31", "2028-09-29", "6m", json!({})), 2.84777364385),
        (rule("2027-04-30", "2029-04-30", "1m", json!({"end_of_month": true, "calendar": "target"})), 22.6449701801),
        (stub("first"), 7.53644138378),
        (stub("last"), 7.51946171141),
        (lagged(rule("2027-04-02", "2029-04-02", "1m", json!({"calendar": "nyse"})), json!(2)), 22.7220268161),
        (roll("following"), 22.7334449933),
        (roll("preceding"), 22.7374436172),
        (roll("none"), 22.7352600312),
        (daily("target"), 1476.54583744),
        (daily("nyse"), 1447.92565692),
        (daily("sofr"), 1437.10568003),
        (daily("london"), 1456.29425096),
    ] {
        let result = estimate(&annuity(event.clone()));
        assert!(result.rmse == 0.0 && (result.value / value - 1.0).abs() < 1e-11, "{event}: {}", result.value);
    }
}

/// The count catches a holiday that is missed, and the sum of the days' numbers one that is on the wrong day.
#[test]
fn each_calendar_has_its_business_days_from_1999_to_2098() {
    for (calendar, count, sum) in [
        ("target", 25_604, 467_605_051.0),
        ("nyse", 25_117, 458_561_660.0),
        ("sofr", 24_938, 455_153_335.0),
        ("london", 25_282, 461_829_420.0),
    ] {
        let mut event = rule("1998-12-31", "2098-12-31", "1d", json!({"calendar": calendar}));
        let product = json!({"type": "asian", "option": "call", "strike": 100, "maturity": 101, "observation_times": event["times"].take()});
        let request = merged(&priced(product), &json!({"valuation_date": "1998-12-31"}));
        let times = json!(parse(Kind::Price, &request).unwrap())["product"]["observation_times"].take();
        let days =
            Vec::from_iter(times.as_array().unwrap().iter().map(|time| (365.0 * time.as_f64().unwrap()).round()));
        assert_eq!((days.len(), days.iter().sum()), (count, sum), "{calendar}");
    }
}

#[test]
fn calendars_stubs_and_month_ends_combine() {
    let month_ends = json!({"calendar": "london", "end_of_month": true});
    let off_cycle = |stub| rule("2027-04-15", "2027-09-18", "2m", json!({"stub": stub}));
    for (event, dates) in [
        (rule("2027-03-31", "2028-09-30", "6m", json!({})), "2027-09-30 2028-03-31 2028-09-29"),
        (rule("2027-03-31", "2028-09-29", "6m", json!({"stub": "none"})), "2027-09-30 2028-03-31 2028-09-29"),
        (
            rule("2027-04-05", "2027-08-05", "1m", json!({"calendar": ["TARGET", "nyse"], "holidays": ["2027-05-05"]})),
            "2027-05-06 2027-06-07 2027-07-06 2027-08-05",
        ),
        (rule("2027-04-30", "2027-07-30", "1m", month_ends.clone()), "2027-05-28 2027-06-30 2027-07-30"),
        (
            rule("2027-04-30", "2027-07-31", "1m", merged(&month_ends, &json!({"roll": "none"}))),
            "2027-05-31 2027-06-30 2027-07-31",
        ),
        (rule("2027-04-29", "2027-06-29", "1m", month_ends), "2027-05-28 2027-06-29"),
        (
            rule("2027-04-15", "2027-09-30", "2m", json!({"stub": "first", "end_of_month": true})),
            "2027-05-31 2027-07-30 2027-09-30",
        ),
        (off_cycle("last"), "2027-06-15 2027-08-16 2027-09-20"),
        (off_cycle("first"), "2027-05-18 2027-07-19 2027-09-20"),
        (off_cycle("none"), "2027-06-15 2027-08-16"),
        (rule("2027-04-15", "2027-04-20", "1y", json!({"stub": "last"})), "2027-04-20"),
        (rule("2027-03-17", "2027-03-21", "1d", json!({})), "2027-03-18 2027-03-19"),
        // Good Friday is 26 March, which only a rule's calendar knows.
        (lagged(rule("2027-03-18", "2027-03-25", "1w", json!({"calendar": "target"})), json!(1)), "2027-03-30"),
        (lagged(json!({"times": ["2027-03-25", "2027-03-27"]}), json!(2)), "2027-03-29 2027-03-30"),
        (lagged(json!({"times": ["2027-03-27"]}), json!(0)), "2027-03-27"),
    ] {
        assert_eq!(paid_on(event.clone()), dates, "{event}");
    }
}

#[test]
fn an_autocallable_pays_late_and_its_stored_request_is_the_same_contract() {
    let note = |autocall_barrier: f64| {
        let terms = json!({"type": "autocallable", "notional": 100, "coupon": 0.02, "autocall_barrier": autocall_barrier, "protection_barrier": 0});
        let dates = lagged(rule("2027-03-15", "2027-09-15", "3m", json!({"calendar": "nyse"})), json!(3));
        priced(merged(&terms, &dates))
    };
    // 18 June is a holiday, so the payments are on 21 June and 20 September.
    let [june, september] = [98.0, 189.0].map(|days: f64| (-0.05 * days / 365.0).exp());
    for (autocall_barrier, value) in [(0.0, 102.0 * june), (1e9, 2.0 * june + 102.0 * september)] {
        // Every path pays the same, so only single precision is left to miss by.
        let result = estimate(&note(autocall_barrier));
        assert!(result.converged && (result.value - value).abs() < 1e-4, "{} against {value}", result.value);
    }
    let request = parse(Kind::Price, &note(1.0)).unwrap();
    assert_eq!(Request::parse(Kind::Price, json!(request).to_string().as_bytes()), Ok(request));
    let unread = serde_json::from_value::<Event>(json!({"times": [1], "payment_lag": 2, "do": ["pay 1"]}));
    assert!(unread.unwrap_err().to_string().contains("payment_lag needs a calendar"));
}

#[test]
fn what_cannot_be_meant_is_refused_at_its_field() {
    let quarterly = |more| rule("2027-03-15", "2028-03-15", "3m", more);
    let closed = Vec::from_iter(
        [(6, 30), (7, 31), (8, 31)]
            .into_iter()
            .flat_map(|(month, days)| (1..=days).map(move |day| format!("2027-{month}-{day}"))),
    );
    for (event, expected) in [
        (
            rule("2027-03-15", "2028-03-10", "3m", json!({})),
            "times/stub: is required, because until, 2028-03-10, is off",
        ),
        (rule("2027-03-15", "2027-03-30", "1w", json!({})), "times/stub: is required"),
        (
            rule("2027-04-15", "2027-04-15", "1m", json!({"stub": "last"})),
            "times/until: is 2027-04-15, and must be later",
        ),
        (quarterly(json!({"calendar": "nsye"})), "times/calendar: \"nsye\" is not known; did you mean `nyse`?"),
        (quarterly(json!({"calendar": ["nyse", "paris"]})), "times/calendar/1: "),
        (
            quarterly(json!({"calendar": "nyse", "until": "2205-03-15"})),
            "times/calendar: has the holidays of 1901 to 2199",
        ),
        (quarterly(json!({"holidays": closed})), "times/holidays: leave no business day"),
        (quarterly(json!({"every": "1w", "end_of_month": true})), "times/end_of_month: applies only"),
        (quarterly(json!({"every": "1d", "roll": "none"})), "times/roll: cannot be `none`"),
        (lagged(json!({"times": [1], "payment_times": [2]}), json!(2)), "payment_lag: cannot be given together"),
        (lagged(quarterly(json!({})), json!(-1)), "payment_lag: must be at least 0"),
        (lagged(quarterly(json!({})), json!(0.5)), "payment_lag: must be a whole number"),
        (lagged(json!({"times": [200]}), json!(2)), "payment_lag: gives a date over 200 years"),
    ] {
        let found = refusal(&annuity(event));
        assert!(found.starts_with(&format!("/product/events/0/{expected}")), "{found}");
    }
    let undated = merged(&annuity(lagged(json!({"times": [1]}), json!(2))), &json!({"valuation_date": null}));
    assert!(refusal(&undated).contains("payment_lag: counts business days, which needs the request's valuation_date"));
}
