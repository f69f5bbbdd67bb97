//! Which of a trade's derivatives take the adjoint, and which take differences.

use super::matters;
use crate::contracts::book::Holding;
use crate::models::adjoint::Coefficients;
use crate::models::numbers::{Named, Number, Role};
use crate::models::parameters::Input;
use crate::samplers::path::adjoint::Cause;
use crate::samplers::path::greeks::Greek;
use crate::samplers::path::trade::Trade;
use crate::tasks::price::path::PathProblem;
use crate::tasks::price::sharing::Candidate;

/// With early exercise a difference has the value function as its control, and an adjoint has none. So it takes this many
/// numbers for the adjoint to be the quicker.
const FEWEST_BESIDE_EXERCISE: usize = 12;
/// The most coefficients that an adjoint keeps a row for.
const MOST_COEFFICIENTS: usize = 50_000;

/// A trade as one method sees it, and the places among the request's numbers of those that it is taken for.
pub struct Taker {
    pub candidate: Candidate,
    pub numbers: Vec<usize>,
}

pub struct Routes {
    pub by_differences: Taker,
    pub by_adjoint: Option<Taker>,
    /// What the adjoint finds Greeks from. If there is any, a Greek with none takes a difference on its ramps. But gamma never
    /// does, since a wide step on the payoff as it is has less noise, and no bias of ramps to measure.
    pub inputs: Vec<Cause>,
}

/// Where exercise and going on are worth the same, a policy that errs costs the price nothing, and can still have quite another
/// slope in what it costs to wait: a rate, a yield, or a dividend that is not yet there.
fn suits_exercise(number: &Number) -> bool {
    match number.role {
        Role::Spot | Role::Diffusion(_) | Role::Correlation(_) => true,
        Role::Dividend => number.value > 0.0,
        Role::Rate | Role::DiscountFactor | Role::Jumps(_) => false,
    }
}

impl Routes {
    /// `greeks` are the whole's, and those that are wanted by asset too.
    pub fn new(
        problem: &PathProblem,
        place: usize,
        holding: Holding,
        numbers: &[Named],
        greeks: [&[Greek]; 2],
    ) -> Self {
        let (trade @ Trade { process, .. }, [greeks, by_asset]) = (problem.trade(), greeks);
        let mut left = Vec::from_iter((0..numbers.len()).filter(|&at| matters(&numbers[at].number, trade)));
        let may_carry = |&at: &usize| {
            let number = &numbers[at].number;
            (problem.right().is_none() || suits_exercise(number)) && process.has_adjoint(number)
        };
        let fewest = if problem.right().is_some() { FEWEST_BESIDE_EXERCISE } else { 1 };
        let for_numbers = left.iter().filter(|&at| may_carry(at)).count() >= fewest;
        let for_greeks = problem.prefers_adjoint(greeks, by_asset);
        let is_worth =
            (for_numbers || for_greeks) && Coefficients::of(process, trade.horizon()).count <= MOST_COEFFICIENTS;
        let (mut by_adjoint, mut inputs) = (None, vec![]);
        if let Some((graph, reads_spot)) = is_worth.then(|| problem.graph()).flatten() {
            let is_carried = |at: &mut usize| {
                for_numbers && may_carry(at) && !(reads_spot && numbers[*at].number.role == Role::Spot)
            };
            let candidate = Candidate::new(place, Holding { multiples: vec![], ..holding.clone() }, &graph, false);
            by_adjoint = Some(Taker { candidate, numbers: left.extract_if(.., is_carried).collect() });
            let of_assets =
                |input: fn(Option<usize>) -> Input| process.assets.iter().map(move |asset| input(Some(asset.place)));
            let of_greek = |greek: &Greek| match greek {
                Greek::Delta if !reads_spot => of_assets(Input::Spot).collect(),
                Greek::Vega if process.assets.iter().all(|asset| asset.law().has_adjoint()) => {
                    of_assets(Input::Volatility).collect()
                }
                Greek::Rho => vec![Input::Rate],
                _ => vec![],
            };
            inputs.extend(greeks.iter().filter(|_| for_greeks).flat_map(of_greek).map(Cause::Input));
        }
        Self {
            by_differences: Taker { candidate: problem.candidate(place, holding), numbers: left },
            by_adjoint,
            inputs,
        }
    }

    /// Those of the request's Greeks that take the adjoint's run, or else those that do not.
    pub fn greeks(&self, all: &[Greek], by_adjoint: bool) -> Vec<Greek> {
        all.iter().copied().filter(|&greek| by_adjoint == (greek != Greek::Gamma && !self.inputs.is_empty())).collect()
    }
}
