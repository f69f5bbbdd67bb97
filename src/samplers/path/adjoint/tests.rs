//! Each path's adjoint against a central difference of that same path, for random models and scripts.

use nalgebra::{DMatrix, DVector};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use super::{Cause, Column};
use crate::contracts::Product;
use crate::contracts::book::{Book, Holding};
use crate::engine::compile::Compiler;
use crate::engine::passes::Passes;
use crate::estimators::sampler::{Arithmetic, Sampler};
use crate::market::surface::Change;
use crate::models::adjoint::pairs;
use crate::models::numbers::{Named, Number, Role};
use crate::models::process::Process;
use crate::models::{Model, Scheme};
use crate::numerics::lanes::Row;
use crate::numerics::noise::Noise;
use crate::samplers::path::greeks::{Greek, Measure};
use crate::samplers::path::trade::{Case, Trade};
use crate::samplers::path::{GreekSpec, PathSampler, PathSpec};
use crate::samplers::testing::plain_spec;

/// The step, as a share of a number. A path that it takes across a kink is rare, and a few of those are allowed.
const STEP: f64 = 1e-7;
const KINKED_PATHS: usize = 2;

fn volatility(kind: usize) -> Value {
    let slice = |time: f64, low: f64| json!({"time": time, "strikes": [80, 100, 125], "volatilities": [low + 0.07, low + 0.02, low]});
    match kind {
        0 => json!(0.27),
        1 => json!({"type": "term", "times": [0.3, 0.9, 2], "volatilities": [0.3, 0.26, 0.25]}),
        2 => {
            json!({"type": "local", "times": [0.1, 0.8], "spots": [70, 93, 108, 140], "volatilities": [[0.4, 0.27, 0.2, 0.22], [0.33, 0.26, 0.22, 0.2]]})
        }
        3 => json!({"type": "surface", "slices": [slice(0.45, 0.22), slice(1.1, 0.21)]}),
        _ => json!({"type": "heston", "v0": 0.05, "kappa": 2, "theta": 0.06, "sigma": 0.3, "rho": -0.5}),
    }
}

/// An asset with a kind of volatility, and perhaps cash dividends, jumps and a quanto adjustment.
fn asset(name: &str, spot: f64, (kind, extras): (usize, [bool; 3])) -> Value {
    let mut asset = json!({
        "name": name, "spot": spot, "volatility": volatility(kind),
        "dividend_yield": {"times": [0.35, 1.5], "rates": [0.01, 0.025]},
    });
    let fields = [
        ("dividends", json!([{"time": 0.2, "amount": 2}, {"time": 0.5, "amount": 3}, {"time": 1.05, "amount": 1}])),
        ("jumps", json!({"type": "merton", "intensity": 1, "mean": -0.1, "volatility": 0.1})),
        (
            "quanto",
            json!({"rate": {"times": [0.6, 2], "discount_factors": [0.99, 0.95]}, "fx_volatility": 0.1, "correlation": 0.3}),
        ),
    ];
    fields.into_iter().zip(extras).filter(|(_, has)| *has).for_each(|((field, value), _)| asset[field] = value);
    asset
}

fn market() -> impl Strategy<Value = Value> {
    // Half the assets are plain, so that many markets leave a direction to integrate.
    let features = prop_oneof![(0..2_usize, Just([false; 3])), (0..5_usize, any::<[bool; 3]>())];
    (proptest::collection::vec(features, 1..=3), -0.3..0.6).prop_map(|(features, correlation): (_, f64)| {
        let count = features.len();
        let assets = features.into_iter().zip([("A", 101.0), ("B", 97.0), ("C", 104.0)]).map(|(own, (name, spot))| asset(name, spot, own));
        let row = |a: usize| Vec::from_iter((0..count).map(|b| if a == b { 1.0 } else { correlation / (a + b) as f64 }));
        let rate = json!({"times": [0.25, 0.7, 3], "rates": [0.05, 0.04, 0.03]});
        json!({"type": "market", "rate": rate, "assets": Vec::from_iter(assets), "correlation": Vec::from_iter((0..count).map(row))})
    })
}

/// Every operation of the language, on numbers of about 1.
fn expression() -> impl Strategy<Value = String> {
    proptest::sample::select(&["worst", "best", "A / 100", "kept", "0.8"][..]).prop_map(String::from).prop_recursive(
        3,
        12,
        2,
        |inner| {
            let forms = [
                "(@ + #)",
                "(@ - #)",
                "(@ * #)",
                "(@ / (1 + abs(#)))",
                "(0.1 + abs(@)) ^ min(abs(#), 2)",
                "(@) ^ 3",
                "min(@, #)",
                "max(@, #)",
                "abs(@ - 1.03)",
                "exp(-abs(@))",
                "ln(0.1 + abs(@))",
                "sqrt(0.1 + abs(@))",
                "sqrt(max(worst - 1.02, 0) ^ 3)",
                "(worst > 0.97) * @",
                "(best <= 1.1 or not A >= 95) * @",
            ];
            (proptest::sample::select(forms.to_vec()), inner.clone(), inner)
                .prop_map(|(form, a, b)| form.replace('@', &a).replace('#', &b))
        },
    )
}

fn script() -> impl Strategy<Value = Value> {
    [expression(), expression(), expression()].prop_map(|[kept, early, last]| {
        json!({"type": "script", "state": {"kept": 0.9},
            "monitors": {"low": {"type": "minimum", "of": "worst", "times": [0.3, 0.6]}, "mean": {"type": "average", "of": "A", "times": [0.3, 0.5]}},
            "events": [
                {"times": [0.5, 0.75], "payment_times": [0.55, 0.8], "do": [format!("kept = min(abs({kept}), 3)"), format!("if worst > 1.05 {{ pay {early}; stop }}")]},
                {"times": [1], "do": [format!("if low < 0.85 and best < 1.2 {{ pay {last} }} else {{ pay mean / 100 }}")]}]})
    })
}

fn built_in() -> impl Strategy<Value = Value> {
    let terms = |kind: &str, more: Value| {
        let mut product = json!({"type": kind, "option": "put", "strike": 102, "maturity": 1, "asset": "A"});
        product.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        product
    };
    let knock = json!({"barrier": 85, "direction": "down", "knock": "out", "rebate": 2, "rebate_paid": "hit", "observation_count": 4});
    proptest::sample::select(vec![
        terms("european", json!({})),
        terms("digital", json!({})),
        terms("asian", json!({"observation_count": 4})),
        terms("lookback", json!({"observation_count": 4, "running_extremum": 99})),
        terms("barrier", knock),
        json!({"type": "autocallable", "notional": 100, "times": [0.25, 0.5, 0.75, 1], "coupon": 0.02, "coupon_barrier": 0.8,
            "memory": true, "autocall_barrier": 1.02, "protection_barrier": 0.75}),
    ])
}

fn spec(case: Case, scheme: Scheme, columns: &[Column]) -> PathSpec {
    PathSpec { adjoint: Some(columns.into()), ..plain_spec(case, scheme) }
}

/// The column of a cause, from processes that it has moved by a step each way.
fn column(cause: Cause, processes: &[Process; 2], step: f64) -> Column {
    let [high, low] = processes.each_ref().map(|Process { rate, assets, correlation, .. }| {
        let of_pairs = pairs(assets.len()).map(|(a, b)| correlation[a * assets.len() + b]);
        Vec::from_iter(rate.rates().chain(assets.iter().flat_map(|asset| asset.coefficients(1.0))).chain(of_pairs))
    });
    Column { cause, entries: high.iter().zip(low).map(|(high, low)| (high - low) / (2.0 * step)).enumerate().collect() }
}

/// Each quantity on a fine level and then on a coarse one.
fn sample(sampler: &PathSampler) -> Vec<Row<f64>> {
    let mut rows = vec![Row::default(); 2 * sampler.scales().len()];
    sampler.kernel(&[vec![1], vec![0]], Arithmetic::Double).sample(&mut Noise::pseudo(1, 0), &mut rows).unwrap();
    rows
}

/// The paths under a process that has moved a little, on the same numbers and with the same ramps.
fn moved(base: &PathSampler, process: Process) -> Vec<Row<f64>> {
    let (Case { model, product, .. }, before) = (&*base.spec.case, &base.scenarios[0].trade);
    let size = process.assets.len();
    let change = DMatrix::from_fn(size, size, |a, b| {
        process.correlation[a * size + b] - before.process.correlation[a * size + b]
    });
    let turn = DMatrix::identity(size, size) + change * before.process.inverse_correlation().unwrap() / 2.0;
    let profile = if base.integrates() {
        Compiler::new(&process, Passes::default()).profile(product, None)
    } else {
        before.profile.clone()
    };
    let case = Case::resolved_as(model.clone(), product.clone(), Passes::default(), Trade::new(process, profile));
    let sampler = PathSampler::new(spec(case, base.spec.scheme, &[]));
    sampler.factors.get_or_init(|| {
        base.factors().iter().map(|factor| (&turn * DVector::from_column_slice(factor)).data.into()).collect()
    });
    sample(&sampler)
}

fn compare(model: Value, mut product: Value, is_euler: bool) -> Result<(), TestCaseError> {
    let model: Model = serde_json::from_value(model).unwrap();
    let count = if product.get("asset").is_some() { 1 } else { model.parameters().names().len() };
    if product.get("asset").is_none() {
        product["references"] = json!(vec![100; count]);
    }
    let (assets, product) = (Vec::from_iter(0..count), serde_json::from_value(product).unwrap());
    let book = Book {
        holdings: vec![Holding { quantity: -1.5, product, multiples: vec![] }],
        assets: assets.clone(),
        for_adjoint: true,
    };
    let case = || Case::new(model.clone().into(), Product::Book(book.clone()), Passes::default());
    let process = case().trade().process.clone();
    let schemes = process.schemes();
    let scheme = if is_euler && schemes[0] == Scheme::Milstein {
        Scheme::Euler
    } else if schemes.contains(&Scheme::Qe) {
        Scheme::Qe
    } else {
        schemes[0]
    };
    // A condition around a payment that may overflow stays sharp, and such a script takes differences.
    prop_assume!(PathSampler::has_adjoint(&spec(case(), scheme, &[])));
    let is_held = |number: &Number| {
        number.asset < Some(count) && !matches!(number.role, Role::Correlation(other) if other >= count)
    };
    let numbers =
        model.numbers().into_iter().filter(|named| is_held(&named.number) && process.has_adjoint(&named.number));
    let (mut columns, mut sides) = (Vec::new(), Vec::new());
    for Named { number, pointer, .. } in numbers {
        let step = STEP * number.value.abs().max(0.1);
        let moved = |amount| model.moved(number.index, amount).parameters().process(&assets);
        let processes = [step, -step].map(|amount| moved(amount).beside(&process, Change::Infinitesimal));
        columns.push(column(Cause::Number(number), &processes, step));
        sides.push((pointer, step, processes));
    }
    let base = PathSampler::new(spec(case(), scheme, &columns));
    let rows = sample(&base);
    prop_assert!(rows[2..].iter().any(|row| row.iter().any(|derivative| derivative.abs() > 1e-3)));
    for (derivatives, (pointer, step, processes)) in rows[2..].chunks(2).zip(sides) {
        let [high, low] = processes.map(|process| moved(&base, process));
        for level in 0..2 {
            let pairs =
                (0..rows[0].width()).map(|i| (derivatives[level][i], (high[level][i] - low[level][i]) / (2.0 * step)));
            // The difference's own rounding is about 1e-14 of the value over the step.
            let rounding = 1e-13 * rows[level].iter().fold(1.0, |largest: f64, value| largest.max(value.abs())) / step;
            // A surface's derivatives are read off straight lines, whose errors cancel only in the mean.
            let largest = pairs.clone().fold(0.0, |largest: f64, (_, difference)| largest.max(difference.abs()));
            let tabulation = if process.has_surface(None) { 5e-3 * largest } else { 0.0 };
            let misses = Vec::from_iter(pairs.filter(|(adjoint, difference)| {
                adjoint.is_nan() || (adjoint - difference).abs() > 1e-4 * difference.abs() + rounding + tabulation
            }));
            prop_assert!(misses.len() <= KINKED_PATHS, "{pointer}: {misses:?}");
        }
    }
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, max_shrink_iters: 50, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_scripts_adjoint_is_the_derivative_of_each_path(model in market(), product in script(), is_euler: bool) {
        compare(model, product, is_euler)?;
    }

    #[test]
    fn a_built_in_products_adjoint_is_the_derivative_of_each_path(model in market(), product in built_in(), is_euler: bool) {
        compare(model, product, is_euler)?;
    }
}

#[test]
fn scenarios_trades_and_derivatives_share_one_run() {
    let model: Model =
        serde_json::from_value(json!({"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2})).unwrap();
    let holding = |(quantity, maturity): (f64, f64)| {
        let product =
            json!({"type": "asian", "option": "put", "strike": 100, "maturity": maturity, "observation_count": 4});
        Holding { quantity, product: serde_json::from_value(product).unwrap(), multiples: vec![] }
    };
    let book = Book { holdings: [(2.0, 1.0), (-1.0, 0.5)].map(holding).into(), assets: vec![0], for_adjoint: true };
    let number = model.numbers().into_iter().find(|named| named.pointer == "/volatility").unwrap().number;
    let processes = [STEP, -STEP].map(|step| model.moved(number.index, step).parameters().process(&[0]));
    let column = column(Cause::Number(number), &processes, STEP);
    let greeks = GreekSpec {
        measures: vec![Measure::Greek(Greek::Vega)],
        tilted: None,
        relative_rmse: 0.01,
        wide: false,
        narrowing: vec![],
    };
    let spec = spec(Case::new(model.into(), Product::Book(book), Passes::default()), Scheme::Exact, &[column]);
    let sampler = PathSampler::new(PathSpec { greeks: Some(greeks), ..spec });
    let (rows, trades) = (sample(&sampler), Vec::from_iter(sampler.trade_greeks.iter().map(|greek| greek.0)));
    let [by_scenarios, by_adjoint, first, second] =
        [1, 2, trades[0], trades[1]].map(|quantity| rows[2 * quantity].sum());
    assert!(
        by_adjoint > 500.0 && (by_scenarios / by_adjoint - 1.0).abs() < 1e-4,
        "{by_scenarios} against {by_adjoint}"
    );
    assert!(first > 0.0 && second < 0.0 && ((first + second) / by_scenarios - 1.0).abs() < 1e-6);
}
