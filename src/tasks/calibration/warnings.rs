//! What the reader of a fit should know.

use super::descent::Fit;
use super::parameters::Space;
use super::target::Target;
use crate::invalid::Warning;
use crate::models::diffusion::Diffusion;

/// A fit is poor if its residuals are this share of the quotes, both as root mean squares.
const POOR_FIT: f64 = 0.05;

pub fn about(fit: &Fit, space: &Space, targets: &[Target]) -> Vec<Warning> {
    let mut warnings: Vec<_> = poor_fit(fit, targets).into_iter().collect();
    for (parameter, value) in space.parameters.iter().zip(space.values(&fit.model)) {
        if let Some(bound) = parameter.nearby_bound(value) {
            let message = format!("{} is on its bound of {bound}; the quotes may want it beyond", parameter.name);
            warnings.push(Warning::new("parameter_on_bound", message));
        }
    }
    let (quotes, free) = (targets.iter().filter(|target| target.weight() > 0.0).count(), space.parameters.len());
    if quotes < free {
        let message = format!("{free} free parameters are not determined by {quotes} weighted quote(s); fix some");
        warnings.push(Warning::new("underdetermined", message));
    }
    let root = match fit.model.parameters().process(&[0]).assets[0].diffusion {
        Diffusion::Heston(law) => law.variance,
        Diffusion::SquareRoot(law) => law,
        _ => return warnings,
    };
    let (pull, volatility) = (2.0 * root.kappa * root.theta, root.sigma);
    if pull < volatility * volatility {
        let message = format!(
            "the Feller condition is broken: 2κθ = {pull:.4} is below σ² = {:.4}, so the process can reach zero",
            volatility * volatility
        );
        warnings.push(Warning::new("feller_condition", message));
    }
    warnings
}

/// Prices and volatilities are judged apart, as their units differ.
fn poor_fit(fit: &Fit, targets: &[Target]) -> Option<Warning> {
    [(true, "prices"), (false, "implied volatilities")].into_iter().find_map(|(is_price, unit)| {
        let of_kind = || targets.iter().zip(&fit.prices).filter(|(target, _)| target.quote.price.is_some() == is_price);
        let misses: f64 =
            of_kind().map(|(target, priced)| target.weight() * target.residual(priced.price).powi(2)).sum();
        let sizes: f64 = of_kind().map(|(target, _)| target.weight() * target.quoted().powi(2)).sum();
        (misses > POOR_FIT * POOR_FIT * sizes && sizes > 0.0).then(|| {
            let percent = 100.0 * (misses / sizes).sqrt();
            Warning::new("poor_fit", format!("the model misses the quoted {unit} by {percent:.1}% of their size"))
        })
    })
}
