//! Finding the [`Harmonics`] of a call, a put or a digital on a final price or on a geometric mean over dates.

use super::Draft;
use super::harmonics::{Bounded, Harmonics};
use super::linear::{Atom, Term};
use crate::analytic::GeometricMean;
use crate::graph::input::{Input, Watch};
use crate::graph::operations::Binary::Multiply;
use crate::graph::operations::Unary;

/// Makes the controls what the claim is on and then its harmonics, if the model has a characteristic function for them.
/// `deviation` replaces their own.
pub fn add(
    Draft { contract, process, shape, controls, horizon, .. }: &mut Draft,
    deviation: Option<f64>,
) -> Option<()> {
    let (claim, horizon) = (&shape.as_ref().filter(|shape| shape.barrier.is_none())?.alive, *horizon);
    let (&[Term { date, atom, .. }], [asset], strike) = (&claim.on[..], &process.assets[..], claim.strike?) else {
        return None;
    };
    let (input, power, times) = match (atom, contract.observations.first().map(|each| &each.watch)) {
        (Atom::Price(series), None) => (Input::LogPrice(series), 1.0, vec![horizon]),
        (Atom::Geometric(at, power), Some(Watch::Dates(dates))) => {
            (Input::LogObserved(at), f64::from_bits(power), dates.clone())
        }
        _ => return None,
    };
    let bounded = match (claim.units, claim.jump) {
        _ if process.pays_cash_by(horizon) => return None,
        (units, 0.0) => Bounded::Put { strike: units * strike, weight: power },
        // Harmonics cannot follow a sharp step, and Sobol points can.
        (0.0, payout) if process.diffuses(horizon) => Bounded::Digital { sign: claim.sign, payout },
        _ => return None,
    };
    let own = Harmonics::new(asset, &times, libm::log(strike) / power, bounded)?;
    let harmonics = Harmonics { deviation: deviation.unwrap_or(own.deviation), ..own };
    let (graph, factor) = (&mut contract.graph, if claim.units == 0.0 { 1.0 } else { claim.units });
    let logarithm = graph.input(input, date);
    let exponent = graph.with_constant(Multiply, logarithm, power);
    let underlying = graph.unary(Unary::Exp, exponent);
    controls.add(&[graph.with_constant(Multiply, underlying, factor)], move |process| {
        let asset = &process.assets[0];
        let mean = if times.len() == 1 && power == 1.0 {
            asset.forward(times[0])
        } else {
            libm::exp(GeometricMean::new(asset, &times)?.log_moment(power))
        };
        Some([factor * mean].into_iter().chain(harmonics.means(asset, &times)).collect())
    });
    (controls.has_parity, controls.harmonics, controls.logarithm) =
        (claim.units != 0.0, Some(harmonics), Some(logarithm));
    Some(())
}
