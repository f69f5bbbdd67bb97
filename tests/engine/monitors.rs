//! Continuous monitors that share a path, against the laws of Brownian motion between walls.

use std::f64::consts::PI;

use serde_json::{Value, json};

use crate::engine::{assert_near, estimate, merged, pilot, refusal};

const VOLATILITY: f64 = 0.25;

/// Its log prices have no drift, and nothing is discounted.
fn market(correlation: Option<f64>) -> Value {
    let asset = |name| json!({"name": name, "spot": 100, "dividend_yield": -0.5 * VOLATILITY.powi(2), "volatility": VOLATILITY});
    match correlation {
        None => json!({"type": "market", "rate": 0, "assets": [asset("A")]}),
        Some(rho) => {
            json!({"type": "market", "rate": 0, "assets": [asset("A"), asset("B")], "correlation": [[1, rho], [rho, 1]]})
        }
    }
}

/// One line at a year, on monitors that watch the whole of it unless they say otherwise.
fn script(monitors: &[Value], line: &str) -> Value {
    let watched = monitors.iter().map(|monitor| merged(&json!({"from": 0, "until": 1}), monitor));
    let monitors = serde_json::Map::from_iter(["a", "b"].map(String::from).into_iter().zip(watched));
    json!({"type": "script", "monitors": monitors, "events": [{"times": [1], "do": [line]}]})
}

fn request(model: &Value, product: &Value, rmse: f64) -> Value {
    json!({"model": model, "product": product, "accuracy": {"rmse": rmse}})
}

/// From the spot to a price, in standard deviations of a year.
fn distance(price: f64) -> f64 {
    (price / 100.0).ln().abs() / VOLATILITY
}

fn clear_of(price: f64) -> f64 {
    libm::erf(distance(price) / 2_f64.sqrt())
}

/// The chance of staying between two prices for a year, by the sine series of the heat equation.
fn between(lower: f64, upper: f64) -> f64 {
    let (below, width) = (distance(lower), distance(lower) + distance(upper));
    let mode = |n: f64| 4.0 / (n * PI) * (n * PI * below / width).sin() * (-0.5 * (n * PI / width).powi(2)).exp();
    (1..99).step_by(2).map(|n| mode(n.into())).sum()
}

/// The chance that a plane Brownian motion stays in a wedge for a year, from this radius and bearing (Iyengar 1985).
fn in_wedge(angle: f64, radius: f64, bearing: f64) -> f64 {
    let x = 0.25 * radius * radius;
    let scaled_bessel = |order: f64| -> f64 {
        let term = |k: f64| (2.0 * k + order) * (0.5 * x).ln() - libm::lgamma(k + 1.0) - libm::lgamma(k + order + 1.0);
        (0..200).map(|k| (term(k.into()) - x).exp()).sum()
    };
    let mode = |n: f64| {
        let order = n * PI / angle;
        (order * bearing).sin() / n * (scaled_bessel(0.5 * (order + 1.0)) + scaled_bessel(0.5 * (order - 1.0)))
    };
    2.0 * radius / (2.0 * PI).sqrt() * (1..199).step_by(2).map(|n| mode(n.into())).sum::<f64>()
}

/// Two motions with this correlation start at these distances from their levels. The chances that neither gets to its
/// level, and that the two are never past them at once.
fn clear_of_both(a: f64, b: f64, rho: f64) -> [f64; 2] {
    let (angle, root) = ((-rho).acos(), (1.0 - rho * rho).sqrt());
    let (radius, bearing) = ((a * a + b * b - 2.0 * rho * a * b).sqrt() / root, (b * root).atan2(a - rho * b));
    [in_wedge(angle, radius, bearing), in_wedge(2.0 * PI - angle, radius, bearing + PI - angle)]
}

#[test]
fn the_wedge_of_independent_motions_is_a_product() {
    let [neither, _] = clear_of_both(distance(80.0), distance(115.0), 0.0);
    assert!((neither - clear_of(80.0) * clear_of(115.0)).abs() < 1e-12, "{neither}");
}

#[test]
fn a_low_and_a_high_of_one_price_have_their_joint_law() {
    let [low, high] = [json!({"type": "minimum"}), json!({"type": "maximum"})];
    let [down, up] = [json!({"type": "touched", "lower": 80}), json!({"type": "touched", "upper": 115})];
    let flat_table =
        json!({"type": "local", "times": [0], "spots": [50, 200], "volatilities": [[VOLATILITY, VOLATILITY]]});
    let mut stepped = market(None);
    stepped["assets"][0]["volatility"] = flat_table;
    for (monitors, line) in [
        ([&low, &high], "pay 100 * (a > 80 and b < 115)"),
        ([&down, &high], "pay 100 * (not a and b < 115)"),
        ([&down, &up], "pay 100 * (1 - max(a, b))"),
    ] {
        let product = script(&monitors.map(Value::clone), line);
        assert_near(&estimate(&request(&market(None), &product, 0.02)), 100.0 * between(80.0, 115.0), 0.02);
        assert_near(&estimate(&request(&stepped, &product, 0.15)), 100.0 * between(80.0, 115.0), 0.15);
    }
    // A right makes a touch known on each path, and this one is worth nothing.
    let corridor = script(&[json!({"type": "touched", "lower": 80, "upper": 115})], "pay 100 * (1 - a); redeem 1");
    assert_near(&estimate(&request(&market(None), &corridor, 0.05)), 100.0 * between(80.0, 115.0), 0.05);
}

#[test]
fn levels_on_one_side_share_one_extreme() {
    let (low, touched) = (json!({"type": "minimum"}), |lower: f64| json!({"type": "touched", "lower": lower}));
    for (monitors, line, chance) in [
        ([touched(90.0), low.clone()], "if a and b > 90 { pay 100 }", 0.0),
        ([touched(90.0), low.clone()], "if a and b > 80 { pay 100 }", clear_of(80.0) - clear_of(90.0)),
        ([touched(90.0), touched(80.0)], "if a and not b { pay 100 }", clear_of(80.0) - clear_of(90.0)),
        ([merged(&low, &json!({"until": 0.5})), low.clone()], "if a < b { pay 100 }", 0.0),
        ([json!({"type": "average"}), low.clone()], "if a < b { pay 100 }", 0.0),
    ] {
        assert_near(&estimate(&request(&market(None), &script(&monitors, line), 0.03)), 100.0 * chance, 0.03);
    }
}

#[test]
fn the_extremes_of_correlated_prices_have_their_joint_law() {
    let touched = |of: &str, side: &str, level: f64| json!({"type": "touched", "of": of, side: level});
    for rho in [-0.9, 0.4, 0.8, 0.97] {
        let [near, far, up] = [80.0, 75.0, 115.0].map(distance);
        let two = "if not a and not b { pay 100 }";
        for (monitors, line, chance) in [
            (vec![touched("worst", "lower", 0.8)], "pay 100 * (1 - a)", clear_of_both(near, near, rho)[0]),
            (vec![json!({"type": "minimum", "of": "worst"})], "pay 100 * (a > 0.8)", clear_of_both(near, near, rho)[0]),
            (vec![touched("worst", "upper", 1.15)], "pay 100 * (1 - a)", clear_of_both(up, up, rho)[1]),
            (vec![touched("A", "lower", 80.0), touched("B", "lower", 75.0)], two, clear_of_both(near, far, rho)[0]),
            (vec![touched("A", "lower", 80.0), touched("B", "upper", 115.0)], two, clear_of_both(near, up, -rho)[0]),
        ] {
            let result = estimate(&request(&market(Some(rho)), &script(&monitors, line), 0.15));
            assert_near(&result, 100.0 * chance, 0.15);
        }
    }
    let twins = estimate(&request(&market(Some(1.0)), &script(&[touched("worst", "lower", 0.9)], "pay 100 * a"), 0.1));
    assert_near(&twins, 100.0 * (1.0 - clear_of(90.0)), 0.1);
}

/// Delta moves both spots by the same amount.
#[test]
fn a_touch_of_the_worst_has_its_delta() {
    let product = merged(
        &script(&[json!({"type": "touched", "of": "worst", "lower": 0.8})], "pay 100 * (1 - a)"),
        &json!({"references": [100, 100]}),
    );
    let value = |spot: f64| {
        let away = (spot / 80.0).ln() / VOLATILITY;
        100.0 * clear_of_both(away, away, 0.6)[0]
    };
    let asked = merged(&request(&market(Some(0.6)), &product, 0.1), &json!({"greeks": ["delta"]}));
    let (result, expected) = (estimate(&asked), (value(100.01) - value(99.99)) / 0.02);
    assert_near(&result, value(100.0), 0.1);
    let delta = result.greeks.unwrap().delta.unwrap();
    assert!(
        (delta.value - expected).abs() < 4.5 * delta.rmse && delta.rmse < 0.011 * expected,
        "{delta:?} against {expected}"
    );
}

/// The averages of a Brownian motion over its first half year and over the whole have variances 1/6 and 1/3, and the
/// covariance 5/24. At so low a volatility a price is linear in that motion.
#[test]
fn averages_have_their_joint_law_across_dates_and_assets() {
    let quiet = |correlation| {
        let mut model = market(correlation);
        for asset in model["assets"].as_array_mut().unwrap() {
            *asset = merged(asset, &json!({"volatility": 0.001, "dividend_yield": 0}));
        }
        model
    };
    let mut read_twice = script(&[json!({"type": "average"})], "pay 100 * (a - early) ^ 2");
    read_twice["events"].as_array_mut().unwrap().push(json!({"times": [0.5], "do": ["early = a"]}));
    assert_near(&estimate(&request(&quiet(None), &read_twice, 3e-4)), 1.0 / 12.0, 3e-4);
    let of = |name: &str| json!({"type": "average", "of": name});
    let apart = script(&[of("A"), of("B")], "pay 100 * (a - b) ^ 2");
    assert_near(&estimate(&request(&quiet(Some(0.25)), &apart, 1e-3)), 0.5, 1e-3);
    let with_right = script(&[of("A")], "pay 100 * (a - 100) ^ 2; redeem 1");
    assert_near(&estimate(&request(&quiet(None), &with_right, 1e-3)), 1.0 / 3.0, 1e-3);
}

#[test]
fn a_level_has_one_mean_as_coarse_and_as_fine() {
    let worst = json!({"type": "touched", "of": "worst", "lower": 0.8});
    let late = json!({"type": "touched", "of": "A", "upper": 110, "from": 0.5});
    let early = json!({"type": "touched", "of": "A", "lower": 90, "until": 0.5});
    for (monitors, line) in [
        ([worst.clone(), json!({"type": "maximum", "of": "best"})], "pay 100 * (not a and b < 1.3)"),
        ([worst, json!({"type": "average", "of": "B"})], "pay (1 - a) * max(100 - b, 0)"),
        ([early, late], "pay 100 * a * b"),
    ] {
        let (model, product) = (market(Some(0.6)), script(&monitors, line));
        let study = json!({"model": model, "product": product, "method": {"base_steps": 1}});
        let report = pilot(&json!({"price": study, "max_level": 2, "samples": 100_000}));
        assert!(report.levels.iter().all(|level| level.consistency < 1.5), "{line}: {:?}", report.levels);
    }
}

/// Each position pays 1 unless it is touched, and the loss is greatest if both are.
#[test]
fn the_touches_of_a_portfolio_have_their_joint_law_at_the_horizon() {
    let no_touch = |asset: &str, side: &str, level: f64| {
        let terms = json!({"type": "touch", "asset": asset, "maturity": 1, side: level, "payout": 1, "knock": "out"});
        json!({"quantity": 1, "product": terms})
    };
    let today = clear_of(80.0) + clear_of(115.0);
    for (model, second, neither) in [
        (market(None), "A", between(80.0, 115.0)),
        (market(Some(0.3)), "B", clear_of_both(distance(80.0), distance(115.0), -0.3)[0]),
    ] {
        let result = estimate(&json!({
            "model": model, "portfolio": [no_touch("A", "lower", 80.0), no_touch(second, "upper", 115.0)], "horizon": 1,
            "measure": {"type": "loss_probability", "threshold": today - 0.5}, "accuracy": {"rmse": 0.001},
        }));
        assert_near(&result, 1.0 - today + neither, 0.001);
    }
}

#[test]
fn an_average_that_has_begun_needs_a_fixing_from_its_first_week() {
    let begun = |first: f64| {
        let mut model = market(None);
        model["assets"][0] =
            json!({"name": "A", "spot": 100, "volatility": 0, "history": {"times": [first], "prices": [80]}});
        request(&model, &script(&[json!({"type": "average", "from": -1})], "pay a"), 1e-6)
    };
    assert_near(&estimate(&begun(-0.99)), (0.01 * 80.0 + 0.99 * 90.0 + 100.0) / 2.0, 1e-6);
    let refused = refusal(&begun(-0.1));
    assert!(refused.contains("history"), "{refused}");
}
