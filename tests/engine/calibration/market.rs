//! Calibrating a market on its curves and dividends.

use serde_json::{Value, json};
use telescope::{Kind, Request};

use super::{calibrate, call, call_price, number, run, with};

fn market(fields: Value) -> Value {
    let asset = with(&json!({"name": "A", "spot": 100, "dividend_yield": 0.01, "volatility": 0}), fields);
    json!({"type": "market", "rate": {"times": [0.5, 2], "rates": [0.05, 0.03]}, "assets": [asset]})
}

fn heston(v0: f64, kappa: f64, theta: f64, sigma: f64, rho: f64) -> Value {
    json!({"type": "heston", "v0": v0, "kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho})
}

#[test]
fn bates_variance_gamma_and_nig_are_recovered() {
    let merton = |intensity, mean| json!({"type": "merton", "intensity": intensity, "mean": mean, "volatility": 0.1});
    let gamma = |nu, theta| json!({"jumps": {"type": "variance_gamma", "sigma": 0.2, "nu": nu, "theta": theta}});
    let nig = |alpha, beta| json!({"jumps": {"type": "nig", "alpha": alpha, "beta": beta, "delta": 0.4}});
    for (truth, guess) in [
        (
            json!({"volatility": heston(0.03, 2.0, 0.05, 0.5, -0.7), "jumps": merton(0.5, -0.2)}),
            json!({"volatility": heston(0.05, 1.0, 0.04, 0.3, -0.3), "jumps": merton(1.0, -0.05)}),
        ),
        (gamma(0.25, -0.2), gamma(0.6, 0.0)),
        (nig(9.0, -4.0), nig(20.0, 0.0)),
    ] {
        let truth = market(truth);
        let quote = |strike, maturity| json!({"product": call(strike, maturity), "price": call_price(&truth, strike, maturity)});
        let quotes = [0.1, 0.4, 1.0, 2.5]
            .map(|maturity| [75.0, 88.0, 100.0, 110.0, 125.0].map(|strike| quote(strike, maturity)));
        let fit = calibrate(&market(guess), quotes.as_flattened());
        assert!(fit["converged"] == true && number(&fit["rmse"]) < 1e-6, "{fit}");
        let (found, asset) = (&fit["model"]["assets"][0], &truth["assets"][0]);
        for part in ["volatility", "jumps"] {
            for (name, value) in asset[part].as_object().into_iter().flatten().filter(|(name, _)| *name != "type") {
                assert!((number(&found[part][name]) / number(value) - 1.0).abs() < 1e-3, "{name}: {found}");
            }
        }
        assert_eq!(found["volatility"].as_f64(), asset["volatility"].as_f64());
    }
}

/// The dividend is large enough for the formula's own error to show, were it not corrected.
#[test]
fn a_fit_across_a_cash_dividend_can_be_posted_and_reprices_its_quotes() {
    let model = |volatility| market(json!({"volatility": volatility, "dividends": [{"time": 0.5, "amount": 25}]}));
    let price = |model: &Value, strike| {
        number(
            &run(
                Kind::Price,
                &json!({"model": model, "product": call(strike, 1.0), "accuracy": {"rmse": 5e-4}, "seed": 2}),
            )["value"],
        )
    };
    let quotes = [70.0, 110.0].map(|strike| json!({"product": call(strike, 1.0), "price": price(&model(0.4), strike)}));
    let fit = run(Kind::Calibration, &json!({"model": model(0.2), "quotes": quotes, "relative_rmse": 1e-4, "seed": 1}));
    assert!(fit["converged"] == true && (number(&fit["model"]["assets"][0]["volatility"]) - 0.4).abs() < 1e-4, "{fit}");
    assert!((price(&fit["model"], 110.0) - number(&quotes[1]["price"])).abs() < 4e-3);
}

#[test]
fn a_market_that_cannot_be_calibrated_is_refused_with_the_reason() {
    let mut two = with(&market(json!({})), json!({"correlation": [[1, 0], [0, 1]]}));
    two["assets"].as_array_mut().unwrap().push(json!({"name": "B", "spot": 1, "volatility": 0.1}));
    for (model, expected) in [
        (two, "/model/assets: must have one asset"),
        (market(json!({"quanto": {"rate": 0, "fx_volatility": 0.1, "correlation": 0.5}})), "/model/assets/0/quanto"),
        (
            market(json!({"volatility": {"type": "term", "times": [1], "volatilities": [0.2]}})),
            "/model/assets/0/volatility",
        ),
        (market(json!({"dividends": [{"time": 0.5, "amount": 200}]})), "/model/assets/0/dividends/0/amount"),
    ] {
        let request = json!({"model": model, "quotes": [{"product": call(100.0, 1.0), "implied_volatility": 0.2}]});
        let found = Request::parse(Kind::Calibration, request.to_string().as_bytes()).unwrap_err().to_string();
        assert!(found.contains(expected), "{found}");
    }
}
