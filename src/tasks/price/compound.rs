//! A compound option as a nested simulation.

use super::Valuation;
use super::check::check_terms;
use crate::contracts::contract::Contract;
use crate::contracts::today::Today;
use crate::contracts::{Compound, European, Product, Underlying};
use crate::invalid::Invalid;
use crate::samplers::nested::{Control, NestedSpec, Outcome, Portfolio};
use crate::tasks::nested::NestedProblem;

pub fn problem(request: &Valuation, compound: &Compound) -> Result<NestedProblem, Invalid> {
    let Underlying { option, strike, maturity } = compound.underlying;
    compound.check(&Today::default()).map_err(|faults| faults.under("/product"))?;
    if !request.greeks.is_empty() {
        return Err(Invalid::at("/greeks", "are not offered for a compound option"));
    }
    let underlying = Product::European(European { option, strike, maturity, asset: compound.asset.clone() });
    let (process, _) = check_terms(&request.model, &underlying)?;
    // The sampler's X is minus the underlying option's value.
    let scale = process.discount(compound.maturity);
    let outcome = Outcome::Excess { sign: -compound.option.sign(), threshold: -compound.strike, scale, offset: 0.0 };
    let portfolio = Portfolio::new(request.model.clone(), vec![(1.0, underlying)], compound.maturity, None, false);
    let mut problem = NestedProblem::new(NestedSpec::new(portfolio, outcome, Control::Hedge), &request.method)?;
    problem.unit *= scale;
    Ok(problem)
}
