//! A `term` volatility meets its quotes beside cash dividends, and its Greeks hold them fixed.

use serde_json::{Value, json};
use telescope::analytic::black;
use telescope::products::OptionKind::Call;

use crate::engine::{assert_near, estimate, merged, refusal};

fn market(asset: Value) -> Value {
    let dividends = [0.5, 1.5, 2.5, 3.5, 4.5].map(|time| json!({"time": time, "amount": 3}));
    let volatility = json!({"type": "term", "times": [1, 5], "volatilities": [0.23, 0.2]});
    let usual = json!({"name": "A", "spot": 100, "volatility": volatility, "dividends": dividends});
    json!({"type": "market", "rate": 0.03, "assets": [merged(&usual, &asset)]})
}

fn forward(rate: f64, maturity: u32) -> f64 {
    let paid: f64 = (0..maturity).map(|year| 3.0 * f64::exp(-rate * (f64::from(year) + 0.5))).sum();
    (100.0 - paid) * f64::exp(rate * f64::from(maturity))
}

fn call(strike: f64, maturity: f64) -> Value {
    json!({"type": "european", "option": "call", "strike": strike, "maturity": maturity})
}

#[test]
fn a_call_at_the_forward_is_worth_its_quote() {
    // With no correlation a quanto moves only the forward, to that of the asset's own currency.
    let quanto = json!({"quanto": {"rate": 0.08, "fx_volatility": 0.1, "correlation": 0}});
    for (asset, rate) in [(json!({}), 0.03), (quanto, 0.08)] {
        let strike = forward(rate, 5);
        let request = json!({"model": market(asset), "product": call(strike, 5.0), "accuracy": {"rmse": 0.002}});
        assert_near(&estimate(&request), f64::exp(-0.15) * black(Call, strike, strike, 0.2), 0.002);
    }
}

#[test]
fn the_vega_of_a_quoted_call_is_blacks_and_is_all_in_its_own_quote() {
    let strike = forward(0.03, 5);
    let at = |volatility: f64| f64::exp(-0.15) * black(Call, strike, strike, 5.0 * volatility * volatility);
    let vega = (at(0.2001) - at(0.1999)) / 0.0002;
    let result = json!(estimate(&json!({
        "model": market(json!({})), "product": call(strike, 5.0), "greeks": ["vega"],
        "sensitivities": ["/model/assets/0/volatility"], "accuracy": {"greeks_relative_rmse": 0.003},
    })));
    let of_quote = |at: usize| &result["sensitivities"][format!("/model/assets/0/volatility/volatilities/{at}")];
    for (figure, expected) in [(&result["greeks"]["vega"], vega), (of_quote(0), 0.0), (of_quote(1), vega)] {
        let [value, rmse] = ["value", "rmse"].map(|field| figure[field].as_f64().unwrap());
        assert!(rmse < 0.0031 * vega && (value - expected).abs() < 4.5 * rmse, "{figure} against {expected}");
    }
}

/// The price is lognormal up to the maturity, with a variance that the dividend just after it lowers.
#[test]
fn a_dividend_after_the_maturity_reaches_every_delta_through_the_fit() {
    let model = |spot: f64, amount: f64| market(json!({"spot": spot, "dividends": [{"time": 2.01, "amount": amount}]}));
    let price = |spot, amount| {
        estimate(&json!({"model": model(spot, amount), "product": call(105.0, 2.0), "accuracy": {"rmse": 2e-4}})).value
    };
    let (delta, by_dividend) = ((price(101.0, 10.0) - price(99.0, 10.0)) / 2.0, price(100.0, 10.5) - price(100.0, 9.5));
    assert!(by_dividend < -0.02, "{by_dividend}");
    let basket = merged(&call(105.0, 2.0), &json!({"type": "basket", "weights": [1]}));
    let [plain, basket] = [call(105.0, 2.0), basket].map(|product| {
        json!(estimate(&json!({
            "model": model(100.0, 10.0), "product": product, "greeks": ["delta"],
            "sensitivities": ["/model/assets/0/spot", "/model/assets/0/dividends"],
            "accuracy": {"greeks_relative_rmse": 0.001},
        })))
    });
    let found = &plain["sensitivities"];
    for (figure, expected) in [
        (&plain["greeks"]["delta"], delta),
        (&basket["greeks"]["asset_deltas"][0], delta),
        (&found["/model/assets/0/spot"], delta),
        (&found["/model/assets/0/dividends/0/amount"], by_dividend),
    ] {
        let [value, rmse] = ["value", "rmse"].map(|field| figure[field].as_f64().unwrap());
        assert!(rmse < 6e-4 && (value - expected).abs() < 4.5 * rmse + 3e-4, "{figure} against {expected}");
    }
}

#[test]
fn quotes_that_the_dividends_make_impossible_are_refused() {
    let request =
        |volatility: Value| json!({"model": market(json!({"volatility": volatility})), "product": call(100.0, 5.0)});
    // The forwards' present values are 97.045 and 86.071, so the calls are equal at 0.116 and not at 0.23/√5 = 0.103.
    let fault = refusal(&request(json!({"volatilities": [0.23, 0.11]})));
    assert!(fault.starts_with("/model/assets/0/volatility/volatilities/1: makes the call"), "{fault}");
    assert!(fault.contains("at least 0.1160"), "{fault}");
    assert!(refusal(&request(json!({"volatilities": [4, 4]}))).contains("no volatility is enough"));
    for allowed in [json!({"volatilities": [0.23, 0.117]}), json!({"volatilities": [0.23, 0.11], "implied": false})] {
        assert!(estimate(&merged(&request(allowed), &json!({"accuracy": {"rmse": 0.05}}))).converged);
    }

    let times = Vec::from_iter((1..=1001).map(f64::from).map(|at| at / 100.0));
    let dividends = Vec::from_iter(times.iter().map(|time| json!({"time": time, "amount": 0.01})));
    let asset = json!({"volatility": {"times": times, "volatilities": vec![0.2; 1001]}, "dividends": dividends});
    let fault = refusal(&json!({"model": market(asset), "product": call(100.0, 5.0)}));
    assert!(fault.starts_with("/model/assets/0/volatility/times: are too many"), "{fault}");
}

#[test]
fn jumps_on_top_of_implied_volatilities_are_pointed_out() {
    let jumps = json!({"type": "merton", "intensity": 1, "mean": -0.1, "volatility": 0.1});
    for implied in [true, false] {
        let model = market(json!({"jumps": jumps, "volatility": {"implied": implied}}));
        let result = estimate(&json!({"model": model, "product": call(100.0, 1.0), "accuracy": {"rmse": 0.1}}));
        assert_eq!(result.warnings.iter().any(|warning| warning.code == "jumps_on_term"), implied);
    }
}
