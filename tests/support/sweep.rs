//! Random European and digital options under every model that has a formula for them.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use telescope::analytic::{european, forward_and_discount};
use telescope::products::OptionKind::{Call, Put};
use telescope::{Context, Estimate, Kind, Outcome, Request};

pub const FAMILIES: [&str; 9] =
    ["black_scholes", "merton", "heston", "cir", "term", "bates", "variance_gamma", "nig", "surface"];

struct Random(Xoshiro256PlusPlus);

impl Random {
    fn even(&mut self, low: f64, high: f64) -> f64 {
        self.0.random_range(low..high)
    }

    /// Even in the logarithm.
    fn scale(&mut self, low: f64, high: f64) -> f64 {
        libm::exp(self.even(libm::log(low), libm::log(high)))
    }

    fn heston(&mut self, variance: f64) -> Value {
        json!({
            "type": "heston", "v0": variance, "kappa": self.scale(0.5, 6.0), "theta": variance * self.scale(0.5, 2.0),
            "sigma": self.scale(0.1, 0.9), "rho": self.even(-0.9, 0.2),
        })
    }

    /// A model, and one with the same prices that has a formula.
    fn models(&mut self, family: &str, spot: f64, volatility: f64) -> [Value; 2] {
        let (rate, variance) = (self.even(-0.01, 0.08), volatility * volatility);
        let [intensity, mean, size] = [self.scale(0.05, 10.0), self.even(-0.3, 0.1), self.scale(0.02, 0.3)];
        let curve = json!({"times": [0.4, 3], "rates": [rate, self.even(-0.01, 0.08)]});
        let market = |volatility: Value, jumps: Value| {
            let asset =
                json!({"name": "A", "spot": spot, "dividend_yield": 0.02, "volatility": volatility, "jumps": jumps});
            json!({"type": "market", "rate": curve, "assets": [asset]})
        };
        let later = volatility * self.even(0.7, 1.4);
        let term = market(json!({"type": "term", "times": [0.5, 2], "volatilities": [volatility, later]}), Value::Null);
        let mut model = match family {
            "black_scholes" => json!({"volatility": volatility}),
            "merton" => {
                json!({"volatility": volatility, "jump_intensity": intensity, "jump_mean": mean, "jump_volatility": size})
            }
            "heston" => self.heston(variance),
            "cir" => {
                json!({"mean_reversion": self.scale(0.1, 4.0), "long_run_mean": spot, "volatility": volatility * spot.sqrt()})
            }
            "term" => term,
            "bates" => market(
                self.heston(variance),
                json!({"type": "merton", "intensity": intensity, "mean": mean, "volatility": size}),
            ),
            "variance_gamma" => market(
                json!(0),
                json!({"type": family, "sigma": volatility, "nu": self.scale(0.02, 0.6), "theta": mean}),
            ),
            "nig" => {
                let alpha = self.scale(8.0, 40.0);
                market(
                    json!(0),
                    json!({"type": family, "alpha": alpha, "beta": alpha * mean, "delta": alpha * variance}),
                )
            }
            _ => {
                let slice = |time: f64, flat: f64| json!({"time": time, "strikes": [0.9 * spot, 1.2 * spot], "volatilities": [flat, flat]});
                return [
                    market(
                        json!({"type": "surface", "slices": [slice(0.5, volatility), slice(2.0, later)]}),
                        Value::Null,
                    ),
                    term,
                ];
            }
        };
        if model["type"] != "market" {
            (model["type"], model["spot"], model["rate"]) = (json!(family), json!(spot), json!(rate));
        }
        [model.clone(), model]
    }
}

pub struct Trial {
    pub request: Value,
    pub estimate: Estimate,
    pub expected: f64,
}

impl Trial {
    /// The option with this number in a family, up to 2.5 standard deviations from the money and from a week to 5 years.
    pub fn run(family: &str, number: u64, accuracy: &Value, context: &Context) -> Self {
        let seed = number * 100 + FAMILIES.iter().position(|&name| name == family).unwrap() as u64;
        let mut random = Random(Xoshiro256PlusPlus::seed_from_u64(seed));
        let [spot, volatility, maturity] = [random.scale(0.01, 1e4), random.scale(0.05, 0.6), random.scale(0.02, 5.0)];
        let [model, twin] = random.models(family, spot, volatility);
        let twin = serde_json::from_value(twin).unwrap();
        let forward = forward_and_discount(&twin, maturity).unwrap().0;
        let strike = forward * libm::exp(random.even(-2.5, 2.5) * volatility * maturity.sqrt());
        let (option, is_digital) = (if random.even(0.0, 1.0) < 0.5 { Call } else { Put }, number % 3 == 2);
        let price = |strike| european(&twin, option, strike, maturity).unwrap();
        let step = 3e-3 * strike * volatility * maturity.sqrt();
        let slope = |step: f64| (price(strike + step) - price(strike - step)).abs() / (2.0 * step);
        let expected = if is_digital { (4.0 * slope(step) - slope(2.0 * step)) / 3.0 } else { price(strike) };
        let product = json!({"type": if is_digital { "digital" } else { "european" }, "option": option, "strike": strike, "maturity": maturity});
        let request = json!({"model": model, "product": product, "accuracy": accuracy, "seed": seed});
        match Request::parse(Kind::Price, request.to_string().as_bytes()).unwrap().run(context) {
            Ok(Outcome::Estimate(estimate)) => Self { request, estimate: *estimate, expected },
            other => panic!("{other:?}: {request}"),
        }
    }

    /// The miss, beyond the formula's own error, in reported errors.
    pub fn score(&self) -> f64 {
        ((self.estimate.value - self.expected).abs() - 1e-7 * self.expected).max(0.0) / self.estimate.rmse
    }

    pub fn is_covered(&self) -> bool {
        let interval = &self.estimate.confidence_interval;
        (interval.lower..=interval.upper).contains(&self.expected) || self.score() == 0.0
    }
}
