//! A compound option as a nested simulation.

use super::PriceRequest;
use super::check::check_terms;
use crate::invalid::Invalid;
use crate::models::asset::AssetProcess;
use crate::models::diffusion::Diffusion;
use crate::models::{BlackScholes, Heston, HestonVolatility, Model};
use crate::products::{Compound, European, Product, Underlying};
use crate::samplers::nested::{Control, NestedSpec, Outcome};
use crate::tasks::nested::NestedProblem;

pub fn problem(request: &PriceRequest, compound: &Compound) -> Result<NestedProblem, Invalid> {
    let Underlying { option, strike, maturity } = compound.underlying;
    if maturity < compound.maturity {
        return Err(Invalid::at(
            "/product/underlying/maturity",
            "is counted from today, and cannot be before the compound option's",
        ));
    } else if !request.greeks.is_empty() {
        return Err(Invalid::at("/greeks", "are not offered for a compound option"));
    }
    let underlying = |asset| Product::European(European { option, strike, maturity, asset });
    let (process, _) = check_terms(&request.model, &underlying(compound.asset.clone()))?;
    let (model, expiry) = of_forward(&process.assets[0], compound.maturity, maturity).ok_or_else(|| {
        let pointer = if matches!(request.model, Model::Market(_)) { "/product/type" } else { "/model/type" };
        Invalid::at(pointer, "a compound option needs a lognormal or heston asset, with no jumps or cash dividends, and under heston no quanto")
    })?;
    // The sampler's X is minus the underlying option's value, in the money of its own maturity.
    let scale = process.discount(maturity);
    let threshold = -compound.strike * process.discount(compound.maturity) / scale;
    let outcome = Outcome::Excess { sign: -compound.option.sign(), threshold, scale, offset: 0.0 };
    let spec = NestedSpec::new(model, vec![(1.0, underlying(None))], expiry, outcome, Control::Hedge);
    let mut problem = NestedProblem::new(spec, &request.method)?;
    (problem.unit, problem.doubts) = (problem.unit * scale, request.model.parameters().doubts());
    Ok(problem)
}

/// A flat model of the asset's forward to `maturity`, which has no drift, and the time in it that stands for `expiry`.
/// A volatility that changes with time is a flat one on another clock.
fn of_forward(asset: &AssetProcess, expiry: f64, maturity: f64) -> Option<(Model, f64)> {
    let (spot, rate, dividend_yield) = (asset.forward(maturity).max(1e-30), 0.0, 0.0);
    match &asset.diffusion {
        _ if asset.jumps.is_some() || !asset.dividends_by(maturity).is_empty() => None,
        Diffusion::Lognormal(law) => {
            let variance = law.variance.mean(0.0, maturity);
            let expiry = if variance > 0.0 { (law.variance.integral(expiry) / variance).min(maturity) } else { expiry };
            Some((
                Model::BlackScholes(BlackScholes { spot, rate, dividend_yield, volatility: variance.sqrt() }),
                expiry,
            ))
        }
        Diffusion::Heston(law) if law.quanto == 0.0 => {
            let HestonVolatility { v0, kappa, theta, sigma, rho } = law.parameters();
            Some((Model::Heston(Heston { spot, rate, dividend_yield, v0, kappa, theta, sigma, rho }), expiry))
        }
        _ => None,
    }
}
