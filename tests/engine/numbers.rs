//! The list of a model's numbers, and the markets that the flat models write.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use telescope::analytic::european;
use telescope::models::Model;
use telescope::products::OptionKind::Call;

use crate::engine::{assert_agree, estimate, merged};

/// The pairings hold every model, by a test of their own. The last market has what theirs lack.
fn models() -> BTreeMap<String, Value> {
    let parts: Value = serde_json::from_str(include_str!("../fixtures/pairings.json")).unwrap();
    let mut models: BTreeMap<String, Value> = serde_json::from_value(parts["models"].clone()).unwrap();
    let asset = json!({
        "name": "A", "spot": 100, "volatility": 0.1, "dividend_yield": {"times": [1, 2], "discount_factors": [0.99, 0.97]},
        "jumps": {"type": "variance_gamma", "sigma": 0.2, "nu": 0.3, "theta": -0.25},
    });
    let rate = json!({"times": [0.5, 2], "discount_factors": [0.98, 0.9]});
    models.insert("factors".into(), json!({"type": "market", "rate": rate, "assets": [asset]}));
    models.get_mut("multi_black_scholes").unwrap()["dividend_yields"] = json!([0.01, 0.02]);
    models
}

/// Every number of a document, by its pointer.
fn leaves(value: &Value, pointer: &str) -> BTreeMap<String, f64> {
    match value {
        Value::Object(fields) => {
            fields.iter().flat_map(|(name, field)| leaves(field, &format!("{pointer}/{name}"))).collect()
        }
        Value::Array(items) => {
            items.iter().zip(0..).flat_map(|(item, at)| leaves(item, &format!("{pointer}/{at}"))).collect()
        }
        _ => value.as_f64().map(|number| (pointer.into(), number)).into_iter().collect(),
    }
}

#[test]
fn each_number_is_listed_once_at_its_pointer_and_moves_alone() {
    for (name, model) in models().into_iter().filter(|(name, _)| name != "zakai") {
        let model: Model = serde_json::from_value(model).unwrap();
        let given = leaves(&json!(model), "");
        let mut unlisted = given.clone();
        for (index, named) in model.numbers().into_iter().enumerate() {
            let (pointer, mut expected) = (&named.pointer, given.clone());
            assert!(named.number.index == index && pointer.starts_with(&named.table), "{name} {pointer}");
            assert_eq!(unlisted.remove(pointer), Some(named.number.value), "{name} {pointer}");
            *expected.get_mut(pointer).unwrap() += 0.125;
            if let ["", "correlation", row, column] = pointer.split('/').collect::<Vec<_>>()[..] {
                expected.insert(format!("/correlation/{column}/{row}"), expected[pointer]);
            }
            assert_eq!(leaves(&json!(model.moved(index, 0.125)), ""), expected, "{name} {pointer}");
        }
        let has_no_sensitivity = |pointer: &str| {
            ["/time", "/strikes/", "/volatility/spots/"].iter().any(|part| pointer.contains(part))
                || ["/correlation/0/0", "/correlation/1/0", "/correlation/1/1"].contains(&pointer)
        };
        unlisted.retain(|pointer, _| !has_no_sensitivity(pointer));
        assert!(unlisted.is_empty(), "{name} does not list {unlisted:?}");
    }
}

/// Their pilots differ, so their simulations agree only within their errors.
#[test]
fn a_flat_model_has_the_price_and_greeks_of_its_market() {
    let asset = |fields| merged(&json!({"name": "A", "spot": 100, "volatility": 0.2}), &fields);
    let heston = json!({"type": "heston", "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7});
    let jumps = json!({"type": "merton", "intensity": 1, "mean": -0.1, "volatility": 0.15});
    let second = json!({"name": "B", "spot": 55, "volatility": 0.4, "dividend_yield": 0.02});
    let call = json!({"type": "european", "option": "call", "strike": 100, "maturity": 1});
    for (name, assets) in [
        ("black_scholes", vec![asset(json!({"dividend_yield": 0.01}))]),
        ("heston", vec![asset(json!({"volatility": heston}))]),
        ("merton", vec![asset(json!({"jumps": jumps}))]),
        ("multi_black_scholes", vec![asset(json!({"dividend_yield": 0.01})), second]),
    ] {
        let flat = &models()[name];
        let market = json!({"type": "market", "rate": 0.05, "assets": assets, "correlation": flat["correlation"]});
        let basket = merged(&call, &json!({"type": "basket", "weights": [1, 0.5]}));
        let formula = |model: &Value| european(&serde_json::from_value(model.clone()).unwrap(), Call, 100.0, 1.0);
        assert!(formula(flat) == formula(&market) && formula(flat).is_some() == (assets.len() == 1), "{name}");
        let product = if assets.len() > 1 { &basket } else { &call };
        let [flat, market] = [flat, &market]
            .map(|model| estimate(&json!({"model": model, "product": product, "greeks": ["vega", "rho"]})));
        assert_agree(&flat, &market, name);
        let [own, other] = [flat.greeks, market.greeks].map(Option::unwrap);
        for (own, other) in
            [(own.vega, other.vega), (own.rho, other.rho)].map(|pair| (pair.0.unwrap(), pair.1.unwrap()))
        {
            let error = own.rmse.hypot(other.rmse);
            assert!((own.value - other.value).abs() <= 4.5 * error && error < 0.015 * own.value, "{name}");
        }
    }
}

/// A bond's value is its discount factor D, and its rho is −T D however the curve is given.
#[test]
fn rho_moves_each_zero_rate_of_a_curve_of_discount_factors() {
    let bond = json!({"type": "zero_coupon_bond", "maturity": 2});
    let result = estimate(&json!({"model": models()["factors"], "product": bond, "greeks": ["rho"]}));
    assert!((result.greeks.unwrap().rho.unwrap().value / result.value + 2.0).abs() < 1e-4);
}

#[test]
fn a_percentage_is_pointed_out_once_for_each_table() {
    let local = json!({"type": "local", "times": [0], "spots": [90, 110], "volatilities": [[4, 3.5]]});
    let smiling = merged(&local, &json!({"volatilities": [[4, 0.2]]}));
    let market = |rate, volatility: &Value| json!({"rate": rate, "assets": [{"name": "A", "spot": 100, "volatility": volatility}]});
    let curve = json!({"times": [1, 2, 3], "rates": [1, -3, 2]});
    for (name, changes, expected) in [
        ("heston", json!({"v0": 4, "dividend_yield": 1}), vec!["/model/dividend_yield", "/model/v0"]),
        ("cir", json!({"volatility": 4}), vec![]),
        ("multi_black_scholes", json!({"volatilities": [20, 40]}), vec!["/model/volatilities/1"]),
        ("market", market(curve, &local), vec!["/model/rate/rates/1", "/model/assets/0/volatility/volatilities/0/1"]),
        ("market", market(json!(0.05), &smiling), vec![]),
    ] {
        let product = json!({"type": "script", "events": [{"times": [1e-4], "do": ["pay 1"]}]});
        let result = estimate(&json!({"model": merged(&models()[name], &changes), "product": product}));
        let doubts = result.warnings.iter().filter(|warning| warning.code == "looks_like_percentage");
        assert_eq!(Vec::from_iter(doubts.filter_map(|warning| warning.message.split(' ').next())), expected);
    }
}
