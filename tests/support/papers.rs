//! The experiments of Li and Ware (2024) and of Lemaire and Pagès (2014), for the tests and the printed tables.

#![allow(dead_code, reason = "each binary uses its own part")]

use serde_json::{Value, json};
use telescope::estimators::group::Group;
use telescope::estimators::optimiser::{PricedTerm, optimise, root_cost};
use telescope::estimators::rule::Term;

use super::engine::{case, merged, pilot, textbook};

/// One of Li and Ware's experiments, with the ratio of MLMC's cost to WMLMC's that they report.
pub struct Experiment {
    pub name: &'static str,
    pub request: Value,
    pub finest: u32,
    pub published: f64,
}

pub fn li_ware_experiments() -> Vec<Experiment> {
    let experiment = |name, base: &str, scheme, refinement: u32, changes: Value, published| {
        let method =
            merged(&textbook("mlmc", scheme), &json!({"antithetic": true, "refinement": refinement, "base_steps": 1}));
        let request = merged(&case(base).with(json!({"method": method, "accuracy": null})), &changes);
        Experiment { name, request, finest: 12 / refinement.ilog2(), published }
    };
    vec![
        experiment("GBM call, Euler, M = 2", "european-call", "euler", 2, json!({}), 1.0),
        experiment("IGBM call, Milstein, M = 2", "igbm-call-mlmc", "milstein", 2, json!({}), 1.77),
        experiment("CIR call, Milstein, M = 4", "cir-call-mlmc", "milstein", 4, json!({}), 1.55),
        experiment("GBM digital, Euler, M = 4", "digital-call", "euler", 4, json!({}), 1.29),
        experiment(
            "GBM Asian, Milstein, M = 2, trapezoids on each grid",
            "asian-continuous",
            "milstein",
            2,
            json!({}),
            1.49,
        ),
        experiment(
            "GBM Asian, Milstein, M = 2, Brownian bridge",
            "asian-continuous",
            "milstein",
            2,
            json!({"method": {"smoothing": true}}),
            1.49,
        ),
    ]
}

/// The terms of MLMC from a coarsest level, given each level's covariance of (fine, coarse) and its cost.
pub fn telescoping(covariances: &[Vec<Vec<f64>>], costs: &[f64], coarsest: usize) -> Vec<PricedTerm> {
    let term = |level: usize| {
        let (c, index) = (&covariances[level], vec![level as u8]);
        let (group, covariance) = if level == coarsest {
            (Group::single(index), vec![c[0][0]])
        } else {
            let cross = c[0][1] - c[1][1];
            (Group::corners(index), vec![c[0][0] - c[0][1] - cross, cross, cross, c[1][1]])
        };
        PricedTerm { term: Term::difference(group), covariance, cost: costs[level] }
    };
    (coarsest..covariances.len()).map(term).collect()
}

/// The cost of MLMC from its best coarsest level, over that of the weighted estimator from its own.
pub fn cost_ratio(covariances: &[Vec<Vec<f64>>], costs: &[f64]) -> f64 {
    let least = |cost: &dyn Fn(Vec<PricedTerm>) -> f64| {
        (0..costs.len()).map(|coarsest| cost(telescoping(covariances, costs, coarsest))).fold(f64::INFINITY, f64::min)
    };
    (least(&|terms| root_cost(&terms)) / least(&|terms| root_cost(&optimise(terms, usize::MAX)))).powi(2)
}

impl Experiment {
    /// The ratio with a sample costing its fine path's steps, as in the paper.
    ///
    /// The coarse levels decide the ratio, so they get `samples` and the finest a hundredth of that.
    pub fn cost_ratio(&self, samples: u64) -> f64 {
        let study = |level, samples| {
            pilot(&json!({"price": self.request, "max_level": level, "samples": samples, "tolerances": [1]})).levels
        };
        let mut levels = study(self.finest / 2, samples);
        levels.extend(study(self.finest, samples / 100).into_iter().skip(levels.len()));
        let covariances: Vec<_> = levels.iter().map(|level| level.covariance.clone()).collect();
        let refinement = self.request["method"]["refinement"].as_f64().unwrap();
        cost_ratio(&covariances, &levels.iter().map(|level| refinement.powi(level.index[0] as i32)).collect::<Vec<_>>())
    }
}

/// One of Lemaire and Pagès' problems, with their costs of MLRR and of MLMC for ε = 2⁻¹ to 2⁻⁸.
pub struct SlideTable {
    pub name: &'static str,
    pub case: &'static str,
    pub mlrr: [f64; 8],
    pub mlmc: [f64; 8],
}

pub const SLIDE_TABLES: [SlideTable; 4] = [
    SlideTable {
        name: "Call, T = 5",
        case: "call-5y-wmlrr",
        mlrr: [4.00e4, 1.73e5, 8.47e5, 5.16e6, 2.09e7, 8.63e7, 3.59e8, 1.55e9],
        mlmc: [3.56e4, 1.67e5, 8.88e5, 5.95e6, 2.69e7, 1.26e8, 7.41e8, 3.16e9],
    },
    SlideTable {
        name: "Lookback",
        case: "partial-lookback-wmlrr",
        mlrr: [3.13e3, 1.76e4, 7.07e4, 3.37e5, 1.68e6, 6.74e6, 2.74e7, 1.16e8],
        mlmc: [2.05e3, 1.61e4, 8.88e4, 5.04e5, 2.93e6, 1.40e7, 7.17e7, 3.59e8],
    },
    SlideTable {
        name: "Barrier",
        case: "barrier-up-out-wmlrr",
        mlrr: [7.74e3, 6.06e4, 2.69e5, 1.60e6, 1.01e7, 4.50e7, 2.01e8, 9.88e8],
        mlmc: [3.97e3, 4.73e4, 3.54e5, 3.06e6, 3.04e7, 2.17e8, 1.78e9, 1.63e10],
    },
    SlideTable {
        name: "Put on call",
        case: "put-on-call-undiscounted",
        mlrr: [1.37e3, 6.24e3, 2.79e4, 1.87e5, 7.81e5, 3.29e6, 1.40e7, 6.13e7],
        mlmc: [1.08e3, 5.39e3, 2.84e4, 2.04e5, 9.94e5, 4.64e6, 2.96e7, 1.29e8],
    },
];

impl SlideTable {
    /// The problem at ε = 2⁻ᵏ, with none of the variance reduction that the slides do without.
    pub fn request(&self, estimator: &str, k: i32, seed: u64) -> Value {
        let method = json!({"estimator": estimator, "sampling": "pseudo", "antithetic": false, "control_variate": false, "precision": "double"});
        case(self.case)
            .with(json!({"method": method, "accuracy": {"rmse": 0.5_f64.powi(k), "max_seconds": 600}, "seed": seed}))
    }
}
