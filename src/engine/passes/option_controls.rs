//! Control variates, found from the options inside a payoff.
//!
//! If it takes the maximum or minimum of a constant and a weighted sum of prices or averages, that sum is a control. If
//! the sum is one price or a plain mean, so is an option on the geometric mean, and that mean. All are of the prices
//! without cash dividends, whose law is known.

use super::claims::{Shape, is_bounded};
use super::linear::{Atom, Linear, Term, is_near};
use super::sketch::Sketch;
use super::{Draft, Pass};
use crate::analytic;
use crate::contracts::lowered::Lowered;
use crate::graph::input::{Input, Observation, Series, Statistic, Watch};
use crate::graph::operations::Binary::*;
use crate::graph::operations::Unary;
use crate::graph::{Id, Node, reverse};
use crate::market::option::OptionKind;
use crate::market::time::SAME_TIME;
use crate::models::asset::AssetProcess;

/// Only this many options are examined, from the last, since each takes a pass over the graph.
const CANDIDATES: usize = 3;

/// A weighted sum whose mean is known, and the option that the payoff has on it.
struct Underlying {
    terms: Vec<Term>,
    /// The first control is the sum times this.
    factor: f64,
    /// The option's sign and strike.
    option: Option<[f64; 2]>,
    has_parity: bool,
}

/// An asset, and the times over which its price is averaged.
type Looks = (usize, Watch);

pub fn add(draft: &mut Draft) -> Option<()> {
    let of_shape = draft.shape.as_ref().and_then(|shape| Underlying::of_shape(shape, draft));
    let Underlying { terms, factor, option, has_parity } = of_shape.or_else(|| Underlying::find(draft))?;
    let (process, pays_cash) = (draft.process, draft.process.pays_cash_by(draft.horizon));
    // An option on the one price that is read would be the answer, and no control.
    let is_answer = draft.read.len() == 1 && draft.contract.observations.is_empty() && !pays_cash;
    let (mut writer, controls) = (Writer { contract: &mut draft.contract, pays_cash }, &mut draft.controls);
    let looks = Vec::from_iter(terms.iter().map(|term| (writer.looks(term), factor * term.weight)));
    (writer.contract.graph.date, controls.has_parity) = (0, has_parity);
    if let Atom::Geometric(_, power) = terms[0].atom {
        // The mean to come stands for a power of itself, whose own mean would take a formula more.
        let (power, (asset, watch), mean) =
            (f64::from_bits(power), looks[0].0.clone(), writer.geometric_mean(&terms, 1));
        let weight = factor * power * libm::pow(process.assets[asset].spot, power - 1.0);
        let node = writer.contract.graph.with_constant(Multiply, mean, weight);
        // At a strike of zero an option's formula is the mean's, and takes no quadrature.
        controls
            .add(&[node], move |under| Some(vec![weight * geometric(&under.assets[asset], [1.0, 0.0], &watch)?[1]]));
        return Some(());
    }
    let (sum, plain_mean) = (writer.sum(&terms, factor)?, plain_mean(&looks));
    controls.add(&[sum], move |under| {
        Some(vec![
            looks.iter().map(|((asset, watch), weight)| weight * mean_forward(&under.assets[*asset], watch)).sum(),
        ])
    });
    let ([sign, strike], (asset, watch)) =
        option.zip(plain_mean).filter(|_| !is_answer && draft.passes.has(Pass::OptionControl))?;
    // The strike is as far in the money for the mean without cash dividends.
    let [first, last] = [watch.times()[0], watch.end()].map(|time| process.assets[asset].share_after_dividends(time));
    let (strike, factor) = (2.0 * strike / (terms.len() as f64 * (first + last)), factor * terms.len() as f64);
    (strike > 0.0 && strike.is_finite()).then_some(())?;
    let (mean, graph, count) =
        (writer.geometric_mean(&terms, 2), &mut writer.contract.graph, watch.times().len().min(2));
    let nodes = [graph.vanilla(sign, mean, strike), mean].map(|node| graph.with_constant(Multiply, node, factor));
    controls.has_geometric_twin = count == 2 && draft.shape.as_ref().is_some_and(|shape| shape.alive.jump == 0.0);
    controls.add(&nodes[..count], move |under| {
        Some(geometric(&under.assets[asset], [sign, strike], &watch)?.map(|mean| factor * mean)[..count].into())
    });
    Some(())
}

/// The terms whose means are known. An average has to be all that is observed, and to have ended.
fn known(terms: &[Term], contract: &Lowered) -> Vec<Term> {
    let is_known = |term: &&Term| match (term.atom, &contract.observations[..]) {
        (Atom::Average(_), [only]) => {
            only.of.asset().is_some() && only.watch.end() <= contract.dates[term.date as usize] + SAME_TIME
        }
        (Atom::Geometric(..), [_]) => terms.len() == 1,
        (atom, _) => matches!(atom, Atom::Price(_)),
    };
    terms.iter().filter(is_known).copied().collect()
}

impl Underlying {
    fn of_sum(terms: Vec<Term>, option: Option<[f64; 2]>) -> Self {
        let factor = 1.0 / terms.iter().map(|term| term.weight.abs()).sum::<f64>();
        Self { terms, factor, option, has_parity: false }
    }

    fn of_final_prices(draft: &Draft) -> Self {
        let term = |(at, asset): (usize, &AssetProcess)| Term {
            date: draft.last_date(),
            atom: Atom::Price(Series::Price(at)),
            weight: 1.0 / asset.spot,
        };
        Self::of_sum(draft.process.assets.iter().enumerate().map(term).collect(), None)
    }

    fn of_shape(shape: &Shape, draft: &Draft) -> Option<Self> {
        let (claim, terms) = (shape.option(), known(&shape.option().on, &draft.contract));
        let Some(first) = terms.first() else {
            return (!claim.on.is_empty() || shape.barrier.is_some()).then(|| Self::of_final_prices(draft));
        };
        let is_covered = claim.on.iter().all(|term| is_bounded(term.atom) || term.weight > 0.0 && terms.contains(term));
        let is_whole = !matches!(first.atom, Atom::Geometric(_, power) if power != 1_f64.to_bits());
        // A price that ends above an upper barrier has knocked in, if it is watched then.
        let knocks_in = shape.barrier.as_ref().is_none_or(|barrier| {
            let sees_end = draft.contract.observations[barrier.place].watch.end() >= draft.horizon - SAME_TIME;
            barrier.touched.grows() && barrier.corridor.upper.is_some() && sees_end
        });
        let is_linear = claim.units != 0.0 && is_covered && is_whole && knocks_in;
        Some(Self {
            factor: if claim.units == 0.0 { 1.0 } else { claim.units },
            option: claim.strike.filter(|_| terms.len() == claim.on.len()).map(|strike| [claim.sign, strike]),
            has_parity: is_linear && !draft.process.pays_cash_by(draft.horizon),
            terms,
        })
    }

    /// Of any other payoff. Without an option it is controlled by its one average, or if it has no bound by its last prices.
    fn find(draft: &Draft) -> Option<Self> {
        let (contract, graph, scales, &date) =
            (&draft.contract, &draft.contract.graph, draft.scales(), draft.read.last()?);
        let sides = |&id: &Id| {
            let Node::Binary(Min | Max, a, b) = graph.node(id) else { return None };
            (graph.value(b).is_some() || graph.facts(a).date == graph.facts(b).date).then_some([(a, 1.0), (b, -1.0)])
        };
        let if_known =
            |terms: Vec<Term>, option| (known(&terms, contract) == terms).then(|| Self::of_sum(terms, option));
        let of_option = |difference: [(Id, f64); 2]| {
            let (terms, strike, _) = Linear::of(contract, &difference)?.normalised()?;
            if_known(terms, Some([-1.0, strike]))
        };
        let atom = contract.observations.first().and_then(|first| match first.statistic {
            Statistic::Average => Some(Atom::Average(0)),
            Statistic::LogAverage => Some(Atom::Geometric(0, 1_f64.to_bits())),
            _ => None,
        });
        let found = draft.needed.iter().rev().filter_map(sides).take(CANDIDATES).find_map(of_option);
        let found = found.or_else(|| if_known(vec![Term { date, atom: atom?, weight: 1.0 }], None));
        let found = found.or_else(|| scales.is_unbounded.then(|| Self::of_final_prices(draft)))?;
        // A few paths could miss the one on which a condition takes the growth away.
        let is_plain = contract.observations.is_empty() && reverse::is_continuous(graph, &draft.needed);
        let may_have_parity =
            is_plain && scales.is_unbounded && scales.growth.is_none() && !draft.process.pays_cash_by(f64::MAX);
        let multiple = may_have_parity.then(|| Sketch::new(draft).asymptote(&found.terms, scales.bound)).flatten();
        Some(Self { factor: multiple.unwrap_or(found.factor), has_parity: multiple.is_some(), ..found })
    }
}

/// Writes what terms would be without cash dividends. A term that is no price is of the one observation.
struct Writer<'a, 'b> {
    contract: &'a mut Lowered<'b>,
    pays_cash: bool,
}

impl Writer<'_, '_> {
    fn looks(&self, term: &Term) -> Looks {
        match (term.atom, self.contract.observations.first()) {
            (Atom::Price(series), _) => (series.asset(), Watch::Dates(vec![self.contract.dates[term.date as usize]])),
            (_, observed) => {
                observed.and_then(|only| Some((only.of.asset()?, only.watch.clone()))).expect("its mean is known")
            }
        }
    }

    /// A term's mean over its looks. Any observation that this adds is needed from this many controls on.
    fn mean(&mut self, term: &Term, statistic: Statistic, from_control: usize) -> Id {
        let ((asset, watch), is_of_prices) = (self.looks(term), statistic == Statistic::Average);
        let series = if self.pays_cash { Series::WithoutDividends(asset) } else { Series::Price(asset) };
        if let Atom::Price(_) = term.atom {
            let level = self.contract.graph.input(Input::LogPrice(series), term.date);
            return if is_of_prices { self.contract.graph.unary(Unary::Exp, level) } else { level };
        }
        let own = Observation::new(series, statistic, watch);
        let place = if own == self.contract.observations[0] {
            0
        } else {
            self.contract.observe(Observation { from_control, ..own })
        };
        self.contract
            .graph
            .input(if is_of_prices { Input::Observed(place) } else { Input::LogObserved(place) }, term.date)
    }

    fn sum(&mut self, terms: &[Term], factor: f64) -> Option<Id> {
        terms.iter().fold(None, |sum, term| {
            let (price, graph) = (self.mean(term, Statistic::Average, 1), &mut self.contract.graph);
            // Unsimplified, the product shares its exponential with the payoff.
            let weight = graph.constant(factor * term.weight);
            let product = if graph.value(weight) == Some(1.0) {
                price
            } else {
                graph.insert(Node::Binary(Multiply, price, weight))
            };
            Some(graph.fold(Add, sum, product))
        })
    }

    fn geometric_mean(&mut self, terms: &[Term], from_control: usize) -> Id {
        let mut sum = self.contract.graph.constant(0.0);
        for term in terms {
            let logarithm = self.mean(term, Statistic::LogAverage, from_control);
            sum = self.contract.graph.binary(Add, sum, logarithm);
        }
        let mean = self.contract.graph.with_constant(Divide, sum, terms.len() as f64);
        self.contract.graph.unary(Unary::Exp, mean)
    }
}

/// The looks of a sum that is one average, or is one asset's prices with equal weights.
fn plain_mean(terms: &[(Looks, f64)]) -> Option<Looks> {
    let ((asset, first), weight) = terms.first()?;
    let is_alike =
        |((own, watch), share): &(Looks, f64)| own == asset && watch.times().len() == 1 && is_near(*weight, *share);
    let dates = || Watch::Dates(terms.iter().map(|((_, watch), _)| watch.end()).collect());
    Some((*asset, if terms.len() == 1 { first.clone() } else { terms.iter().all(is_alike).then(dates)? }))
}

fn mean_forward(asset: &AssetProcess, watch: &Watch) -> f64 {
    let integral = |time: f64| if time > 0.0 { time * asset.average_forward(time) } else { 0.0 };
    match *watch {
        Watch::Dates(ref dates) => dates.iter().map(|&date| asset.forward(date)).sum::<f64>() / dates.len() as f64,
        Watch::Between([from, until]) => (integral(until) - integral(from)) / (until - from),
    }
}

/// The expectations of an option on the geometric mean over a watch, and of that mean.
fn geometric(asset: &AssetProcess, [sign, strike]: [f64; 2], watch: &Watch) -> Option<[f64; 2]> {
    let option = OptionKind::of_sign(sign);
    match (watch, watch.times()) {
        (_, &[date]) => Some([analytic::vanilla(asset, option, strike, date)?, asset.forward(date)]),
        (Watch::Dates(dates), _) => analytic::geometric_asian(asset, option, strike, dates),
        (_, &[0.0, until]) => analytic::continuous_geometric_asian(asset, option, strike, until),
        _ => None,
    }
}
