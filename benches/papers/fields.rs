//! Ware's tables of MIMC over WMIMC, and Giles' two Darcy experiments.

use std::collections::BTreeMap;

use rayon::prelude::*;
use serde_json::{Value, from_value, json};
use telescope::estimators::batch::{Sampling, Span, sample_nanos};
use telescope::estimators::group::{Group, Index};
use telescope::estimators::moments::{Moments, quadratic, to_coordinates};
use telescope::estimators::optimiser::{PricedTerm, optimise, root_cost};
use telescope::estimators::rates::fit_slope;
use telescope::estimators::rule::Term;
use telescope::estimators::sampler::Sampler;
use telescope::estimators::shape::Shape;
use telescope::samplers::SamplerSpec;
use telescope::samplers::darcy::{DarcySampler, DarcySpec};
use telescope::stop::Stop;

/// Rows are levels of space, and columns levels of time.
const WARE_ZAKAI: [&[f64]; 4] =
    [&[1.0, 1.0, 1.0, 1.0], &[1.6, 1.5, 1.5, 1.7], &[1.8, 1.9, 1.8, 2.0], &[2.0, 1.9, 1.9, 1.9]];
/// Rows are L₁, and columns L₂. The slide leaves the first row blank.
const WARE_BASKET: [&[f64]; 7] = [
    &[],
    &[1.49, 1.59, 1.57, 1.56, 1.75, 1.71, 1.70],
    &[1.46, 1.61, 1.86, 2.85, 3.51, 3.17, 4.26],
    &[1.59, 1.81, 1.93, 6.18, 6.57, 11.78, 14.58],
    &[1.58, 2.17, 4.25, 11.93, 10.44, 15.22, 18.47],
    &[1.61, 2.36, 5.81, 12.39, 18.51, 24.46, 27.37],
    &[1.64, 2.35, 5.82, 13.25, 21.41, 28.56, 31.48],
];

pub fn print() {
    let zakai = json!({"zakai": {
        "model": {"distance_to_default": 5, "drift": 0.081, "correlation": 0.2},
        "tranche": {"attachment": 0, "detachment": 1, "recovery": 0, "maturity": 5},
        "base_steps": 4, "multi_index": true,
    }});
    weight_savings("the Zakai equation, space by time", zakai, &WARE_ZAKAI);

    let correlation: Vec<Vec<f64>> =
        (0..5).map(|a| (0..5).map(|b| if a == b { 1.0 } else { 0.25 }).collect()).collect();
    let basket = |fixed_range: Option<f64>| {
        json!({"cos_basket": {
            "model": {"spots": vec![100; 5], "rate": 0.05, "volatilities": [0.25, 0.3, 0.35, 0.4, 0.45], "correlation": correlation},
            "basket": {"option": "call", "strike": 100, "maturity": 1, "weights": vec![0.2; 5]},
            "multi_index": true, "fixed_range": fixed_range,
        }})
    };
    weight_savings("the COS basket, L₁ by L₂", basket(None), &WARE_BASKET);
    println!(
        "The same at level (6, 6), with one range on all levels. Costs are over that of WMIMC on a growing range.\n"
    );
    println!("| Range | MIMC | WMIMC | Ratio |\n|---|---|---|---|");
    let costs = [None, Some(4.0), Some(5.0), Some(6.0), Some(7.0), Some(8.0), Some(10.0)].map(|range| {
        let sampler = from_value::<SamplerSpec>(basket(range)).expect("the spec is valid").build().sampler;
        (range, plain_and_weighted(&*sampler, &study(&*sampler, &[6, 6], 0.1), [6, 6]))
    });
    let (_, [_, unit]) = costs[0];
    for (range, [plain, weighted]) in costs {
        let range = range.map_or("growing".into(), |range| format!("±{range}"));
        println!("| {range} | {:.1} | {:.1} | {:.1} |", plain / unit, weighted / unit, plain / weighted);
    }
    println!();

    println!("Giles: Darcy flow on five levels, and the cost of plain Monte Carlo on the finest over that of MLMC\n");
    println!("| Experiment | Method | α | β | γ | Saving | Saving in grid points |\n|---|---|---|---|---|---|---|");
    for (dimension, correlation_length, modes) in [(1, 0.1, 800), (2, 0.2, 4000)] {
        let textbook =
            DarcySpec { dimension, variance: 1.0, correlation_length, modes, averaged: false, controlled: false };
        darcy("as published", &textbook);
        darcy("our default", &DarcySpec { averaged: dimension == 2, controlled: true, ..textbook });
    }
    println!("\nHe reports α = β = 2 in 1D.\n");
}

/// The moments of each difference up to `finest`, from about `seconds` of samples each.
fn study(sampler: &dyn Sampler, finest: &[u8], seconds: f64) -> BTreeMap<Index, Moments> {
    let measure = |index: Index| {
        let group = Group::corners(index.clone());
        let blocks = (1e9 * seconds / (64.0 * sample_nanos(sampler, &group, Sampling::Pseudo))).clamp(16.0, 3e4) as u64;
        let span = Span { group, sampling: Sampling::Pseudo, seed: 1, blocks: 0..blocks };
        (index, span.compute(sampler, &Stop::default()).expect("the experiment runs").0.remove(0))
    };
    Shape::up_to(finest).indices.into_par_iter().map(measure).collect()
}

fn priced(sampler: &dyn Sampler, index: &Index, moments: &Moments) -> PricedTerm {
    let group = Group::corners(index.clone());
    let cost = sampler.cost(&group.resolutions());
    PricedTerm { term: Term::difference(group), covariance: moments.covariance(), cost }
}

/// The costs of a unit variance by MIMC and by WMIMC, on the indices up to `finest`.
fn plain_and_weighted(sampler: &dyn Sampler, moments: &BTreeMap<Index, Moments>, finest: [u8; 2]) -> [f64; 2] {
    let indices = Shape::up_to(&finest).indices;
    let terms: Vec<_> = indices.iter().map(|index| priced(sampler, index, &moments[index])).collect();
    [root_cost(&terms), root_cost(&optimise(terms, usize::MAX))].map(|root| root * root)
}

fn weight_savings(title: &str, spec: Value, published: &[&[f64]]) {
    let sampler = from_value::<SamplerSpec>(spec).expect("the spec is valid").build().sampler;
    let levels = 0..published.len() as u8;
    let moments = study(&*sampler, &[levels.end - 1; 2], 0.1);
    println!("Ware: the cost of MIMC over that of WMIMC on {title}. His figures are in brackets.\n");
    println!("| |{}", levels.clone().map(|level| format!(" {level} |")).collect::<String>());
    println!("|---|{}", "---|".repeat(published.len()));
    for (row, theirs) in levels.clone().zip(published) {
        let cell = |column: u8| {
            let [plain, weighted] = plain_and_weighted(&*sampler, &moments, [row, column]);
            let saving = plain / weighted;
            let theirs = theirs.get(usize::from(column)).map_or(String::new(), |figure| format!(" ({figure:.1})"));
            format!(" {saving:.1}{theirs} |")
        };
        println!("| **{row}** |{}", levels.clone().map(cell).collect::<String>());
    }
    println!();
}

fn darcy(method: &str, spec: &DarcySpec) {
    const FINEST: u8 = 4;
    let sampler = DarcySampler::new(spec);
    let moments = study(&sampler, &[FINEST], 4.0);
    let terms: Vec<_> = moments.iter().map(|(index, moments)| priced(&sampler, index, moments)).collect();
    // Each point is a size and the variance of its estimate, relative to its square.
    let rate = |point: &dyn Fn(&Moments, &PricedTerm) -> (f64, f64)| {
        let points = moments.values().zip(&terms).enumerate().skip(1).map(|(level, (moments, term))| {
            let (size, noise) = point(moments, term);
            (level as f64, size.abs().log2(), 1.0 / (0.01 + noise))
        });
        fit_slope(&points.collect::<Vec<_>>()).expect("four levels have a slope")
    };
    let alpha = -rate(&|level, term| (level.mean[0], term.covariance[0] / (level.count * level.mean[0].powi(2))));
    let (beta, gamma) = (-rate(&|_, term| (term.covariance[0], 0.0)), rate(&|_, term| (term.cost, 0.0)));

    let finest = &terms[usize::from(FINEST)];
    let plain_variance = quadratic(&finest.covariance, &to_coordinates(&[1.0, 0.0], &finest.term.weights));
    let saving = plain_variance * sampler.cost(&[vec![FINEST]]) / root_cost(&terms).powi(2);
    let points = |term: &Term| term.group.resolutions().iter().map(|index| sampler.cells(index[0])).sum::<usize>();
    let in_points: Vec<_> =
        terms.iter().map(|term| PricedTerm { cost: points(&term.term) as f64, ..term.clone() }).collect();
    let saving_in_points = plain_variance * sampler.cells(FINEST) as f64 / root_cost(&in_points).powi(2);
    println!(
        "| {}D | {method} | {alpha:.1} | {beta:.1} | {gamma:.1} | {saving:.1} | {saving_in_points:.1} |",
        spec.dimension
    );
}
