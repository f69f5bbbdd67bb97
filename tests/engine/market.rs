//! The market model: identities with the flat models, several assets, and its refusals.

use serde_json::{Value, json};
use telescope::analytic::black;
use telescope::products::OptionKind::Call;

use crate::engine::{assert_agree, assert_near, case, estimate, merged, refusal};

fn market(rate: Value, assets: &[Value]) -> Value {
    let named = |(asset, name): (&Value, &str)| merged(&json!({"name": name, "spot": 100, "volatility": 0.2}), asset);
    let assets: Vec<Value> = assets.iter().zip(["A", "B"]).map(named).collect();
    let correlation = (assets.len() > 1).then(|| json!([[1, 0.6], [0.6, 1]]));
    json!({"type": "market", "rate": rate, "assets": assets, "correlation": correlation})
}

fn call() -> Value {
    json!({"type": "european", "option": "call", "strike": 100, "maturity": 1})
}

fn heston(sigma: f64) -> Value {
    json!({"type": "heston", "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": sigma, "rho": -0.7})
}

#[test]
fn a_flat_market_is_the_flat_model() {
    let jumps = json!({"type": "merton", "intensity": 1, "mean": -0.1, "volatility": 0.15});
    let flat = json!({"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2});
    let pairs = [
        (json!({}), flat.clone()),
        (json!({"volatility": heston(0.5)}), merged(&heston(0.5), &json!({"spot": 100, "rate": 0.05}))),
        (
            json!({"jumps": jumps}),
            merged(&flat, &json!({"type": "merton", "jump_intensity": 1, "jump_mean": -0.1, "jump_volatility": 0.15})),
        ),
    ];
    for (asset, model) in pairs {
        let product = merged(&call(), &json!({"type": "asian", "observation_count": 12}));
        let price = |model, seed| estimate(&json!({"model": model, "product": product, "seed": seed}));
        assert_agree(&price(market(json!(0.05), &[asset]), 1), &price(model.clone(), 2), &model.to_string());
    }
}

#[test]
fn a_basket_of_one_asset_is_its_european_option() {
    let basket = merged(&call(), &json!({"type": "basket", "weights": [2], "strike": 200}));
    let price = |asset: Value, product: &Value| {
        estimate(&json!({"model": market(json!(0), &[asset]), "product": product, "accuracy": {"rmse": 0.02}}))
    };
    assert_near(&price(json!({}), &basket), 2.0 * black(Call, 100.0, 100.0, 0.04), 0.02);
    let [basket, option] = [merged(&basket, &json!({"weights": [1], "strike": 100})), call()]
        .map(|product| price(json!({"volatility": heston(0.5)}), &product));
    assert_agree(&basket, &option, "under Heston");
}

/// Under a local volatility a price is not proportional to its spot.
#[test]
fn the_asset_deltas_of_a_basket_on_a_skew_add_up_to_its_delta() {
    let skew = json!({"volatility": {"type": "local", "times": [0], "spots": [60, 140], "volatilities": [[0.4, 0.1]]}});
    let result = json!(estimate(&json!({
        "model": market(json!(0), &[skew.clone(), skew]), "greeks": ["delta"], "accuracy": {"rmse": 0.1},
        "product": merged(&call(), &json!({"type": "basket", "weights": [0.5, 0.5]})),
    })));
    let [whole, first, second] = ["/greeks/delta", "/greeks/asset_deltas/0", "/greeks/asset_deltas/1"]
        .map(|pointer| ["value", "rmse"].map(|field| result.pointer(pointer).unwrap()[field].as_f64().unwrap()));
    let (miss, error) = (whole[0] - first[0] - second[0], whole[1].hypot(first[1]).hypot(second[1]));
    assert!(error < 0.008 && miss.abs() < 4.5 * error, "{miss} with an error of {error}");
}

/// Margrabe's exchange option depends on the covariance alone.
#[test]
fn correlation_joins_volatilities_that_change_with_time() {
    let term = |volatilities| json!({"volatility": {"type": "term", "times": [0.5, 1], "volatilities": volatilities}});
    let exchange = json!({"type": "basket", "option": "call", "strike": 0, "maturity": 1, "weights": [1, -1]});
    // The forward volatilities are 0.1 then 0.7, and 0.2 throughout.
    let variance = 0.25 + 0.04 - 2.0 * 0.6 * 0.2 * 0.4;
    for (second, schemes) in
        [(json!({}), ["exact", "milstein"]), (json!({"volatility": heston(0.0)}), ["qe", "milstein"])]
    {
        for scheme in schemes {
            let model = market(json!(0.05), &[term([0.1, 0.5]), second.clone()]);
            let request =
                json!({"model": model, "product": exchange, "method": {"scheme": scheme}, "accuracy": {"rmse": 0.01}});
            assert_near(&estimate(&request), black(Call, 100.0, 100.0, variance), 0.01);
        }
    }
}

#[test]
fn a_heston_asset_keeps_its_own_law_beside_another() {
    let model = market(
        json!(0.05),
        &[
            json!({"jumps": {"type": "merton", "intensity": 2, "mean": 0, "volatility": 0.1}}),
            json!({"volatility": heston(0.5)}),
        ],
    );
    let product = merged(&call(), &json!({"type": "basket", "weights": [0, 1]}));
    assert_near(&estimate(&json!({"model": model, "product": product, "accuracy": {"rmse": 0.01}})), 10.055_483, 0.01);
}

#[test]
fn a_quanto_loses_its_covariance_with_the_exchange_rate() {
    let quanto = json!({"rate": 0.06, "fx_volatility": 0.3, "correlation": 0.8});
    let term = json!({"type": "term", "times": [0.5, 1], "volatilities": [0.1, 0.5]});
    for (volatility, mean, variance) in [(term, 0.4, 0.25), (heston(0.0), 0.2, 0.04)] {
        let model = market(json!(0.02), &[json!({"volatility": volatility, "quanto": quanto})]);
        let expected = (-0.02_f64).exp() * black(Call, 100.0 * f64::exp(0.06 - 0.24 * mean), 100.0, variance);
        for scheme in [Value::Null, json!("milstein")] {
            let request =
                json!({"model": model, "product": call(), "method": {"scheme": scheme}, "accuracy": {"rmse": 0.01}});
            assert_near(&estimate(&request), expected, 0.01);
        }
    }
}

#[test]
fn a_dividend_never_takes_the_price_below_zero() {
    // The price that is left is a call on the price before the dividend.
    let model = market(json!(0), &[json!({"volatility": 0.4, "dividends": [{"time": 0.5, "amount": 90}]})]);
    let request =
        json!({"model": model, "product": merged(&call(), &json!({"strike": 0})), "accuracy": {"rmse": 0.005}});
    assert_near(&estimate(&request), black(Call, 100.0, 90.0, 0.08), 0.005);
}

#[test]
fn each_asset_of_a_basket_has_its_delta_with_and_without_dividends() {
    for amount in [0.0, 1e-9] {
        let model = market(json!(0), &[json!({"dividends": [{"time": 0.5, "amount": amount}]}), json!({"spot": 50})]);
        let exchange = json!({"type": "basket", "option": "call", "strike": 0, "maturity": 1, "weights": [1, -2]});
        let greeks = estimate(&json!({"model": model, "product": exchange, "greeks": ["delta"]})).greeks.unwrap();
        // Φ(d) and −2 Φ(−d), for d = √0.032 / 2.
        let deltas = greeks.asset_deltas.unwrap();
        for (delta, expected) in
            [(&deltas[0], 0.535_635), (&deltas[1], -0.928_730), (&greeks.delta.unwrap(), -0.393_095)]
        {
            assert!(
                delta.rmse <= 0.01 && (delta.value - expected).abs() <= 4.5 * delta.rmse,
                "{delta:?} for {expected}"
            );
        }
    }
}

#[test]
fn a_bond_is_its_discount_factor_and_a_compound_option_sees_the_curves() {
    let rate = json!({"times": [0.25, 0.5], "discount_factors": [0.97, 0.96]});
    let bond = estimate(
        &json!({"model": market(rate.clone(), &[json!({})]), "product": {"type": "zero_coupon_bond", "maturity": 0.5}}),
    );
    assert!((bond.value - 0.96).abs() < 1e-14 && bond.rmse == 0.0);

    let volatility = json!({"type": "term", "times": [0.25, 0.5], "volatilities": [0.4, 0.3]});
    let product = json!({"type": "compound", "option": "call", "strike": 6, "maturity": 0.25, "underlying": {"option": "call", "strike": 100, "maturity": 0.5}});
    // The midpoint rule over the normal that gives the forward at the first maturity.
    let paid = |z: f64| (0.96 * black(Call, 100.0 / 0.96 * (0.2 * z - 0.02).exp(), 100.0, 0.005) - 0.97 * 6.0).max(0.0);
    let expected =
        (-800..800).map(|at| (f64::from(at) + 0.5) / 100.0).map(|z| paid(z) * (-0.5 * z * z).exp() * 0.003_989_422_8);
    let request = json!({"model": market(rate, &[json!({"volatility": volatility})]), "product": product, "accuracy": {"rmse": 0.01}});
    assert_near(&estimate(&request), expected.sum(), 0.01);
}

#[test]
fn a_touch_that_is_decided_is_certain() {
    let model = case("european-call").request["model"].clone();
    let touch = json!({"type": "touch", "maturity": 2, "upper": 100, "payout": 7});
    let discounted = 7.0 * f64::exp(-0.1);
    for (terms, expected) in [
        (json!({"knock": "in"}), discounted),
        (json!({"knock": "in", "paid": "hit"}), 7.0),
        (json!({"knock": "out"}), 0.0),
    ] {
        assert_near(&estimate(&json!({"model": model, "product": merged(&touch, &terms)})), expected, 0.0);
    }
}

#[test]
fn a_bad_market_or_term_is_refused_at_its_field() {
    let asset = |fields: Value| json!({"model": market(json!(0.03), &[fields])});
    let rate = |curve: Value| json!({"model": {"rate": curve}});
    let product = |fields: Value| json!({"product": fields});
    let two = json!({"model": market(json!(0.03), &[json!({}), json!({})])});
    let term = |times, volatilities| {
        asset(json!({"volatility": {"type": "term", "times": times, "volatilities": volatilities}}))
    };
    let barrier = json!({"type": "barrier", "barrier": 90, "direction": "down", "knock": "in", "rebate_paid": "hit"});
    let touch = json!({"type": "touch", "knock": "out"});
    let cases = [
        (rate(json!({"times": [2, 1], "rates": [0.03, 0.03]})), "/model/rate/times/1: must be later"),
        (rate(json!({"times": [1, 2], "rates": [0.03]})), "/model/rate/rates: has 1 entries"),
        (rate(json!({"times": [1], "rates": [0.03], "discount_factors": [0.9]})), "/model/rate: needs exactly one"),
        (rate(json!({"times": [1], "discount_factors": [0]})), "/model/rate/discount_factors/0: must be between"),
        (rate(json!({"times": [0, 1], "discount_factors": [0.9, 0.8]})), "/model/rate/discount_factors/0: must be 1"),
        (rate(json!({"times": [0], "rates": [0.03]})), "/model/rate/times: must have a time after today"),
        (rate(json!({"times": [1], "rate": [0.03]})), "/model/rate/rate: is not a known name; did you mean `rates`?"),
        (rate(json!({"times": vec![1; 20_001], "rates": [1]})), "/model/rate/times: has 20001 items"),
        (rate(json!("3%")), "/model/rate: must be a number"),
        (rate(json!([0.03])), "/model/rate: must be a number or an object"),
        (term([1, 2], [0.4, 0.2]), "/model/assets/0/volatility/volatilities/1: makes the total variance fall"),
        (asset(json!({"volatility": -0.2})), "/model/assets/0/volatility: must be between"),
        (
            asset(json!({"dividends": [{"time": 0.5, "amount": 60}, {"time": 0.7, "amount": 60}]})),
            "/model/assets/0/dividends/1/amount",
        ),
        (
            asset(json!({"dividends": [{"time": 0.7, "amount": 1}, {"time": 0.5, "amount": 1}]})),
            "/model/assets/0/dividends/1/time",
        ),
        (
            asset(json!({"history": {"times": [0.1], "prices": [99]}})),
            "/model/assets/0/history/times/0: is after today",
        ),
        (
            asset(json!({"jumps": {"type": "merton", "intensity": 1900, "mean": 0, "volatility": 0.1}})),
            "/model/assets/0/jumps/intensity",
        ),
        (json!({"model": market(json!(0.03), &[json!({}), json!({"name": "A"})])}), "/model/assets/1/name: is also"),
        (merged(&two, &json!({"model": {"correlation": null}})), "/model/correlation: is required"),
        (two.clone(), "/product/asset: is required"),
        (
            merged(&two, &product(json!({"asset": "b"}))),
            "/product/asset: \"b\" is no asset of the model; did you mean `B`?",
        ),
        (product(barrier), "/product/rebate_paid: cannot be `hit`"),
        (product(touch.clone()), "/product: needs lower or upper"),
        (product(merged(&touch, &json!({"lower": 110, "upper": 90}))), "/product/upper: must be above"),
        (product(json!({"type": "asian", "running_average": 97})), "/product/elapsed: is required"),
        (
            product(json!({"type": "asian", "running_average": 97, "elapsed": 1, "observation_count": 3})),
            "/product/running_average",
        ),
    ];
    for (changes, expected) in cases {
        let mut request = merged(&json!({"model": market(json!(0.03), &[json!({})]), "product": call()}), &changes);
        if request["product"]["type"] == "touch" {
            request = merged(&request, &json!({"product": {"option": null, "strike": null}}));
        }
        assert!(refusal(&request).starts_with(expected), "{expected}, not {}", refusal(&request));
    }
}

#[test]
fn a_percentage_in_a_curve_is_pointed_out() {
    let model = market(json!({"times": [1, 2], "rates": [0.03, 3.1]}), &[json!({})]);
    let warnings = estimate(&json!({"model": model, "product": call()})).warnings;
    assert!(warnings[0].message.starts_with("/model/rate/rates/1 is 3.1"), "{warnings:?}");
}

/// At a strike of zero the call is the price, whose mean is the forward times E exp(−c ∫√v dt) under the variance's drift
/// κθ − (κ − ρσ) v. The reference solves that equation by finite differences, in scipy.
#[test]
fn a_quanto_on_a_variance_that_nears_zero_has_no_hidden_bias() {
    let volatility = json!({"type": "heston", "v0": 0.04, "kappa": 1.5, "theta": 0.04, "sigma": 0.5, "rho": -0.7});
    let quanto = json!({"rate": 0, "fx_volatility": 0.4, "correlation": 0.9});
    let model = json!({"type": "market", "rate": 0, "assets": [{"name": "A", "spot": 100, "volatility": volatility, "quanto": quanto}]});
    let product = json!({"type": "european", "option": "call", "strike": 0, "maturity": 1});
    for seed in 1..=5 {
        let result = estimate(&json!({"model": model, "product": product, "accuracy": {"rmse": 0.01}, "seed": seed}));
        assert_near(&result, 94.4825, 0.01);
    }
}

/// The control's mean is a formula, so any fault in it or in its bridges moves the price.
#[test]
fn a_continuous_barrier_controls_a_discrete_one_on_any_curves() {
    // The second forward variance is 0.
    let volatility = json!({"type": "term", "times": [0.36, 0.49, 1], "volatilities": [0.35, 0.3, 0.27]});
    let asset = json!({"spot": 100, "dividend_yield": 0.02, "volatility": volatility});
    let model = market(json!({"times": [0.3, 1], "rates": [0.06, 0.04]}), &[asset]);
    let mut products = vec![json!({"type": "touch", "upper": 120, "knock": "in", "payout": 1})];
    for (direction, barrier) in [("down", 82), ("up", 125)] {
        for (option, knock) in [("call", "in"), ("call", "out"), ("put", "in"), ("put", "out")] {
            let terms = json!({"option": option, "direction": direction, "barrier": barrier, "knock": knock});
            products.push(merged(&terms, &json!({"type": "barrier", "strike": 100, "rebate": 0.5})));
        }
    }
    for product in products {
        let product = merged(&product, &json!({"maturity": 1, "observation_count": 150}));
        let [controlled, plain] = [true, false].map(|control_variate| {
            let method = json!({"control_variate": control_variate, "importance_sampling": false, "antithetic": false});
            estimate(&json!({"model": model, "product": product, "method": method, "seed": u8::from(control_variate)}))
        });
        assert_agree(&controlled, &plain, &product.to_string());
        assert!(controlled.converged && plain.converged, "{product}");
        let [left, whole] = [&controlled, &plain].map(|result| result.levels[0].variance);
        assert!(left < 0.1 * whole, "{product}: {left} of {whole}");
    }
}
