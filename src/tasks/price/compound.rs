//! A compound option as a nested simulation.

use super::PriceRequest;
use super::path::{check_contract, process};
use crate::invalid::Invalid;
use crate::models::process::Input;
use crate::products::{Compound, European, Product, Underlying};
use crate::samplers::nested::{Control, NestedSpec, Outcome};
use crate::tasks::nested::{NestedProblem, check_model};

pub fn problem(request: &PriceRequest, compound: &Compound) -> Result<NestedProblem, Invalid> {
    check_model(&request.model)?;
    let Underlying { option, strike, maturity } = compound.underlying;
    if maturity < compound.maturity {
        return Err(Invalid::at(
            "/product/underlying/maturity",
            "is counted from today, and cannot be before the compound option's",
        ));
    } else if !request.greeks.is_empty() {
        return Err(Invalid::at("/greeks", "are not offered for a compound option"));
    }
    let underlying = Product::European(European { option, strike, maturity });
    check_contract(&request.model, &underlying)?;
    let process = process(&request.model);
    // The sampler's X is minus the underlying option's value.
    let outcome = Outcome::Excess {
        sign: -compound.option.sign(),
        threshold: -compound.strike,
        scale: libm::exp(-process.input(Input::Rate) * compound.maturity),
        offset: 0.0,
    };
    let spec =
        NestedSpec::new(request.model.clone(), vec![(1.0, underlying)], compound.maturity, outcome, Control::Hedge);
    NestedProblem::new(spec, &request.method)
}
