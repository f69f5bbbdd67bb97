//! The references of a note that has begun, or has yet to.

use serde_json::{Value, json};
use telescope::analytic::black;
use telescope::products::OptionKind::Put;
use telescope::{Kind, Request};

use crate::engine::{assert_near, estimate, merged, parse, pilot, refusal};

/// A month after an asset that now stands at 100 was fixed at 120.
fn seasoned(product: Value) -> Value {
    let history = json!({"times": ["2027-03-15", "2027-04-01"], "prices": [120, 110]});
    let asset = json!({"name": "A", "spot": 100, "volatility": 0.2, "history": history});
    json!({"valuation_date": "2027-04-15", "model": {"type": "market", "rate": 0.03, "assets": [asset]}, "product": product})
}

fn yearly(from: &str) -> Value {
    json!({"from": from, "until": "2028-04-14", "every": "2y", "stub": "last"})
}

fn note(times: Value) -> Value {
    json!({
        "type": "autocallable", "notional": 100, "coupon": 0.02, "coupon_barrier": 0.7, "autocall_barrier": 1,
        "protection_barrier": 0.6, "times": times,
    })
}

/// A put struck at the reference, which expires in 365 days.
fn put(times: Value) -> Value {
    json!({"type": "script", "events": [{"times": times, "do": ["pay 100 * max(1 - worst, 0)"]}]})
}

fn put_value(spot: f64, reference: f64) -> f64 {
    100.0 / reference * (-0.03_f64).exp() * black(Put, spot * 0.03_f64.exp(), reference, 0.04)
}

#[test]
fn a_note_that_has_begun_is_struck_at_the_history_of_its_from() {
    let times = json!({"from": "2027-03-15", "until": "2029-03-15", "every": "3m"});
    let result = estimate(&merged(&seasoned(note(times)), &json!({"accuracy": {"rmse": 0.03}})));
    assert!(result.converged && result.rmse <= 0.03 && result.warnings.is_empty(), "{result:?}");
    // The expected value is uncertain by 0.002.
    assert!((result.value - 101.060593).abs() < 4.5 * result.rmse + 0.002, "{}", result.value);
}

#[test]
fn the_earliest_from_or_a_given_start_says_when_a_script_was_struck() {
    let fee = |times: Value| json!({"times": times, "do": ["pay 0"]});
    let with_fee = |times, fee| json!({"type": "script", "events": [put(times)["events"][0], fee]});
    let window = |from: &str| json!({"monitors": {"m": {"type": "minimum", "from": from, "until": "2028-04-14"}}});
    for (product, reference) in [
        (put(yearly("2027-03-15")), 120.0),
        (put(yearly("2027-04-15")), 100.0),
        (with_fee(yearly("2027-04-01"), fee(yearly("2027-03-15"))), 120.0),
        (with_fee(yearly("2027-10-01"), fee(json!({"count": 2, "end": 1}))), 100.0),
        (merged(&put(json!([1])), &window("2027-04-01")), 110.0),
        (merged(&put(json!([1])), &window("2027-10-01")), 100.0),
        (merged(&put(yearly("2027-03-15")), &json!({"start": "2027-04-01"})), 110.0),
        (merged(&put(yearly("2027-10-01")), &json!({"references": [95]})), 95.0),
    ] {
        let request = merged(&seasoned(product), &json!({"accuracy": {"rmse": 0.05}}));
        assert_near(&estimate(&request), put_value(100.0, reference), 0.05);
        let read = parse(Kind::Price, &request).unwrap();
        assert_eq!(Request::parse(Kind::Price, json!(read).to_string().as_bytes()), Ok(read));
    }
}

#[test]
fn each_listed_asset_has_its_own_reference() {
    let asset = |name, spot, then| json!({"name": name, "spot": spot, "volatility": 0.2, "history": {"times": [-1], "prices": [then]}});
    let model = json!({
        "type": "market", "rate": 0, "assets": [asset("A", 100, 125), asset("B", 1, 1), asset("C", 30, 20)],
        "correlation": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
    });
    let script = json!({"type": "script", "assets": ["C", "A"], "start": -1, "events": [{"times": [0], "do": ["pay worst + 10 * best"]}]});
    assert_near(&estimate(&json!({"model": model, "product": script})), 15.8, 0.0);
}

#[test]
fn every_kind_of_request_reads_the_same_references() {
    let read = put(yearly("2027-03-15"));
    let given = merged(&read, &json!({"references": [120]}));
    let asking = |product: &Value, more: Value| merged(&seasoned(Value::Null), &more_with(product, more));
    let greeks = json!({"greeks": ["delta", "theta"], "accuracy": {"rmse": 0.1, "greeks_relative_rmse": 0.1}});
    let sensitivities = json!({"sensitivities": ["/model/assets/0/spot"], "accuracy": {"rmse": 0.1}});
    let book = json!({"trades": [{"id": "put", "quantity": 2}], "accuracy": {"rmse": 0.2}});
    let measure = json!({"type": "loss_probability", "threshold": 1});
    let risk = json!({"portfolio": [{"quantity": 1}], "horizon": 0.04, "measure": measure, "accuracy": {"rmse": 0.05}});
    for more in [greeks, sensitivities, book, risk] {
        let [read, given] = [&read, &given].map(|product| estimate(&asking(product, more.clone())));
        assert_eq!((read.value, read.greeks, read.sensitivities), (given.value, given.greeks, given.sensitivities));
    }
    let study = |product: &Value| json!({"price": asking(product, json!({})), "max_level": 1});
    assert_eq!(pilot(&study(&read)).levels[0].mean, pilot(&study(&given)).levels[0].mean);

    let lost = put(yearly("2027-03-16"));
    for (kind, request) in [
        (Kind::Price, asking(&lost, json!({}))),
        (Kind::Book, asking(&lost, json!({"trades": [{"id": "put", "quantity": 1}]}))),
        (Kind::Risk, asking(&lost, json!({"portfolio": [{"quantity": 1}], "horizon": 0.04, "measure": measure}))),
        (Kind::Calibration, asking(&lost, json!({"quotes": [{"price": 15}]}))),
        (Kind::Pilot, study(&lost)),
    ] {
        let found = parse(kind, &request).unwrap_err().to_string();
        assert!(
            found.contains("/model/assets/0/history") && found.contains("\"A\" for 2027-03-16, when the"),
            "{found}"
        );
    }
}

/// The fields of a request, with the product in its one trade, position or quote if it has one.
fn more_with(product: &Value, mut fields: Value) -> Value {
    match ["trades", "portfolio", "quotes"].into_iter().find(|list| fields.get(list).is_some()) {
        Some(list) => fields[list][0]["product"] = product.clone(),
        None => fields["product"] = product.clone(),
    }
    fields
}

#[test]
fn a_contract_with_another_start_is_never_struck_at_todays_spot() {
    let paid_before = json!({"type": "script", "events": [{"times": ["2027-03-15"], "do": ["pay 1"]}, put(yearly("2027-04-01"))["events"][0]]});
    let on_spot = json!({"type": "script", "events": [{"times": yearly("2027-03-16"), "do": ["pay spot"]}]});
    for (product, expected) in [
        (note(json!(["2027-04-01", "2028-04-01"])), "/references: are required, because the contract began before"),
        (paid_before, "/references: are required, because the contract began before"),
        (merged(&note(json!([1])), &json!({"start": -0.1, "references": [100]})), "/start: cannot be given together"),
        (merged(&on_spot, &json!({"start": "2027-03-15"})), "/start: applies only"),
    ] {
        let found = refusal(&seasoned(product));
        assert!(found.starts_with(&format!("/product{expected}")), "{found}");
    }
    assert!(parse(Kind::Price, &seasoned(on_spot)).is_ok());
    assert!(parse(Kind::Price, &seasoned(note(yearly("2027-10-01")))).is_ok());
    let flat = json!({"model": {"type": "black_scholes", "assets": null, "spot": 100, "volatility": 0.2}});
    let found = refusal(&merged(&seasoned(note(yearly("2027-03-15"))), &flat));
    assert!(
        found.starts_with("/product/references: are required: the contract began before today (2027-03-15)"),
        "{found}"
    );
}
