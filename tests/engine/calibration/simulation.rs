//! Fits to quotes that have no formula.

use super::*;

/// A quote at the simulated price under `model`, from other random numbers than the calibration's.
fn simulated(model: &Value, product: Value) -> Value {
    let request = json!({"model": model, "product": product, "accuracy": {"relative_rmse": 2e-4}, "seed": 99});
    json!({"product": product, "price": run(Kind::Price, &request)["value"]})
}

fn igbm() -> Value {
    json!({"type": "igbm", "spot": 100, "rate": 0.03, "mean_reversion": 1.5, "long_run_mean": 115, "volatility": 0.3})
}

fn asian_quotes() -> Vec<Value> {
    let asian = |option, strike, maturity| json!({"type": "asian", "option": option, "strike": strike, "maturity": maturity, "observation_count": 8});
    let terms = [0.5, 2.0].into_iter().flat_map(|time| [("call", 100, time), ("call", 115, time), ("put", 105, time)]);
    terms.map(|(option, strike, maturity)| simulated(&igbm(), asian(option, strike, maturity))).collect()
}

#[test]
fn igbm_is_recovered_from_asian_prices() {
    let guess = with(&igbm(), json!({"mean_reversion": 0.1, "long_run_mean": 60, "volatility": 0.9}));
    let quotes = asian_quotes();
    let result = calibrate(&guess, &quotes);
    assert_recovers(&result, &igbm(), 0.02);
    for quote in result["quotes"].as_array().unwrap() {
        let (residual, rmse) = (number(&quote["residual"]), number(&quote["residual_rmse"]));
        assert!(
            rmse > 0.0
                && rmse <= 1e-3 * number(&quote["model_price"])
                && residual.abs() < 5e-3 * number(&quote["price"])
        );
    }
    assert_eq!(calibrate(&guess, &quotes), result);
}

#[test]
fn formulas_and_simulation_mix_in_one_fit() {
    let asian = json!({"type": "asian", "option": "call", "strike": 100, "maturity": 1, "observation_count": 4});
    let mut quotes = prices(&heston());
    quotes.push(simulated(&heston(), asian));
    let guess = with(&heston(), json!({"v0": 0.2, "sigma": 0.2, "rho": 0}));
    let result = run(Kind::Calibration, &json!({"model": guess, "quotes": quotes, "relative_rmse": 2e-3, "seed": 1}));
    assert_recovers(&result, &heston(), 0.02);
    assert!(result["quotes"][0]["residual_rmse"].is_null() && number(&result["quotes"][15]["residual_rmse"]) > 0.0);
}

#[test]
fn a_spent_budget_still_returns_simulated_residuals() {
    let quotes = [json!({"product": call(110.0, 1.0), "implied_volatility": 0.3})];
    let result = run(Kind::Calibration, &json!({"model": igbm(), "quotes": quotes, "max_seconds": 1e-9, "seed": 1}));
    assert!(warnings(&result).contains(&"max_seconds_reached") && number(&result["quotes"][0]["residual_rmse"]) > 0.0);
}

#[test]
fn simulating_a_fitted_model_gives_the_calibrators_price() {
    let result = calibrate(&with(&heston(), json!({"v0": 0.3})), &prices(&heston()));
    let quote = &result["quotes"][6];
    let request = json!({"model": result["model"], "product": quote["product"], "accuracy": {"rmse": 0.01}, "seed": 1});
    let estimate = run(Kind::Price, &request);
    let (miss, rmse) = (number(&estimate["value"]) - number(&quote["model_price"]), number(&estimate["rmse"]));
    assert!(miss.abs() < 4.0 * rmse && rmse <= 0.01, "{miss} ± {rmse}");
}

#[test]
fn a_model_is_recovered_from_american_prices() {
    let merton = json!({"type": "merton", "spot": 100, "rate": 0.06, "volatility": 0.2, "jump_intensity": 0.5, "jump_mean": -0.2, "jump_volatility": 0.15});
    let put = |strike: u32, maturity: f64| json!({"type": "american", "option": "put", "strike": strike, "maturity": maturity});
    let terms = [0.25, 1.0].into_iter().flat_map(|maturity| [85, 100, 110].map(|strike| put(strike, maturity)));
    let quotes = Vec::from_iter(terms.map(|product| simulated(&merton, product)));
    let guess = with(&merton, json!({"volatility": 0.4, "jump_intensity": 0.1}));
    let request = json!({"model": guess, "quotes": quotes, "fixed": ["jump_mean", "jump_volatility"], "seed": 1});
    assert_recovers(&run(Kind::Calibration, &request), &merton, 0.02);

    for (model, price, fault) in
        [(igbm(), 15, "/quotes/0/product: has early exercise"), (merton, 9, "/quotes/0/price: is below 10")]
    {
        let request = json!({"model": model, "quotes": [{"product": put(110, 1.0), "price": price}]});
        let faults = crate::engine::parse(Kind::Calibration, &request).unwrap_err().to_string();
        assert!(faults.contains(fault), "{faults}");
    }
}
