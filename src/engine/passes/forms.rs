//! A payoff's outputs as they are, and as their expectations over each Gaussian that has a closed form.

use super::claims::Claim;
use super::integrate::{Variable, integrate};
use super::linear::{Atom, Term};
use super::{Draft, Pass};
use crate::contracts::lowered::Lowered;
use crate::engine::observers::direction::CommonFactor;
use crate::engine::smoothing::{Along, Integrals, Reading, Smoothing};
use crate::graph::input::{Input, Observation, Series, Statistic, Watch};
use crate::graph::operations::Binary::*;
use crate::graph::operations::Unary;
use crate::graph::{Graph, Id, program, reverse};
use crate::models::diffusion::Diffusion;
use crate::models::motion::Space;

/// The nodes that a sampler may ask for.
#[derive(Clone, Debug)]
pub struct Outputs {
    pub payments: Vec<Id>,
    pub controls: Vec<Id>,
    pub stops: Vec<Id>,
    /// The mean and the standard deviation of the logarithm that any harmonics are of.
    pub gaussian: Option<[Id; 2]>,
    /// The nominal time of them all on one path.
    pub nanos: f64,
}

#[derive(Debug)]
pub struct Forms {
    pub plain: Outputs,
    /// Over an undrawn Gaussian in the logarithm, and over one in the price.
    undrawn: [Option<Outputs>; 2],
    pub directed: Option<(Outputs, CommonFactor)>,
}

impl Outputs {
    fn all(&self) -> Vec<Id> {
        [&self.payments[..], &self.controls, &self.stops].concat()
    }

    /// With these nodes in the place of [`Self::all`], if each has one.
    fn replaced(&self, all: Vec<Option<Id>>, graph: &Graph) -> Option<Self> {
        let mut payments: Vec<Id> = all.into_iter().collect::<Option<_>>()?;
        let nanos = program::nanos(graph, &graph.needed_by(payments.clone()));
        let stops = payments.split_off(self.payments.len() + self.controls.len());
        Some(Self {
            controls: payments.split_off(self.payments.len()),
            payments,
            stops,
            gaussian: self.gaussian,
            nanos,
        })
    }
}

impl Forms {
    /// `stops` are the places of the payments with which the contract may stop.
    pub fn find(draft: &mut Draft, stops: &[usize]) -> (Self, Integrals) {
        let Lowered { graph, payments, rights, .. } = &mut draft.contract;
        let plain = Outputs {
            payments: payments.iter().map(|payment| payment.amount).collect(),
            controls: draft.controls.nodes.clone(),
            stops: stops.iter().map(|&at| payments[at].stops).collect(),
            gaussian: draft.controls.logarithm.map(|logarithm| [logarithm, graph.constant(0.0)]),
            nanos: program::nanos(graph, &graph.needed_by(draft.needed.iter().chain(&draft.controls.nodes).copied())),
        };
        let may_integrate = rights.is_none() && !draft.read.is_empty();
        let (mut forms, mut integrals) = (Self { plain, undrawn: [None, None], directed: None }, Integrals::default());
        if may_integrate && draft.passes.has(Pass::Conditioning) {
            integrals.undrawn = forms.add_undrawn(draft);
        }
        if may_integrate && draft.passes.has(Pass::Direction) {
            integrals.direction = forms.add_directed(draft);
        }
        (forms, integrals)
    }

    fn add_undrawn(&mut self, draft: &mut Draft) -> Option<Reading> {
        let (&[date], [asset], contract) = (&draft.read[..], &draft.process.assets[..], &mut draft.contract) else {
            return None;
        };
        let (all, reading) = (self.plain.all(), reading(contract, &self.plain)?);
        // A price that stands still may equal what it is compared with, where a Gaussian would pay half.
        (asset.law().log_variance(draft.horizon) > 0.0 || reverse::is_continuous(&contract.graph, &all))
            .then_some(())?;
        let means = integrate(&mut contract.graph, &all, Variable::Undrawn(date));
        let in_logarithm = self.undrawn[0].insert(self.plain.replaced(means, &contract.graph)?);
        let deviation = contract.graph.input(Input::Deviation(Series::Price(0)), date);
        in_logarithm.gaussian.iter_mut().for_each(|gaussian| gaussian[1] = deviation);
        let means = all.iter().map(|&id| bachelier(contract, id)).collect();
        self.undrawn[1] = self.plain.replaced(means, &contract.graph).filter(|_| reading == Reading::FinalLogPrice);
        Some(if self.undrawn[1].is_some() { Reading::FinalPrice } else { reading })
    }

    fn add_directed(&mut self, draft: &mut Draft) -> Option<Along> {
        let (assets, observations) = (&draft.process.assets, &draft.contract.observations);
        let diffuses = assets.iter().all(|asset| asset.law().always_diffuses());
        let has_moved =
            |time| matches!(assets[0].diffusion, Diffusion::Lognormal(_)) && assets[0].law().log_variance(time) > 0.0;
        let sides = match Vec::from_iter(observations.iter().filter(|each| each.from_control == 0))[..] {
            [] if diffuses => [false; 2],
            [Observation { statistic: Statistic::Survival(corridor), watch: Watch::Dates(dates), .. }]
                if diffuses || has_moved(dates[0]) =>
            {
                [corridor.lower.is_some(), corridor.upper.is_some()]
            }
            _ => return None,
        };
        let (factor, needs_every_date, all) = (CommonFactor::of(draft.process)?, sides != [false; 2], self.plain.all());
        let variable = Variable::Direction(draft.last_date(), sides);
        let mut means = integrate(&mut draft.contract.graph, &all, variable);
        // A control or a stop with no closed form is as good unintegrated, unless it reads an observer that follows the direction.
        for (mean, &id) in means.iter_mut().zip(&all).skip(self.plain.payments.len()).filter(|_| !needs_every_date) {
            mean.get_or_insert(id);
        }
        self.directed = Some((self.plain.replaced(means, &draft.contract.graph)?, factor));
        Some(if needs_every_date { Along::EveryDate } else { Along::AnyGrid })
    }

    /// A smoothing is one that the [`Integrals`] allow.
    pub fn outputs(&self, smoothing: Smoothing, space: Space) -> &Outputs {
        let form = match smoothing {
            Smoothing::Undrawn(_) => self.undrawn[usize::from(space == Space::Price)].as_ref(),
            Smoothing::Direction => self.directed.as_ref().map(|(outputs, _)| outputs),
            Smoothing::Nothing | Smoothing::Ramps { .. } => Some(&self.plain),
        };
        form.expect("the payoff has that closed form")
    }
}

/// What the outputs read on their one date, if one Gaussian can move it all.
fn reading(Lowered { graph, observations, .. }: &Lowered, outputs: &Outputs) -> Option<Reading> {
    let reads_price =
        graph.inputs(&graph.needed_by(outputs.all())).any(|(input, _)| matches!(input, Input::LogPrice(_)));
    let Some(first) = observations.first() else { return Some(Reading::FinalLogPrice) };
    // With one date, an average's Gaussian would be all the noise there is.
    let is_alone = observations[1..].iter().all(|each| each.from_control > 0) && first.watch.times().len() > 1;
    match (first.statistic, &first.watch) {
        (Statistic::LogAverage, _) if is_alone && !reads_price => Some(Reading::LogAverage),
        (Statistic::Average, Watch::Dates(_)) if is_alone => Some(Reading::DatedAverage),
        _ => None,
    }
}

/// The expectation of a claim on a Gaussian price, by Bachelier's formula.
fn bachelier(contract: &mut Lowered, id: Id) -> Option<Id> {
    let (Claim { on, strike, sign, cash, units, jump }, graph) = (Claim::of(contract, id, 1.0)?, &mut contract.graph);
    let (date, series) = match on[..] {
        [] => return Some(graph.constant(cash)),
        // A price that has reached zero ties with a level of zero.
        [Term { date, atom: Atom::Price(series), .. }] if jump == 0.0 || strike > Some(0.0) => (date, series),
        _ => return None,
    };
    let [mean, deviation] = [Input::Mean(series), Input::Deviation(series)].map(|input| graph.input(input, date));
    let level = graph.constant(strike.unwrap_or(0.0));
    let gain = if sign > 0.0 { graph.binary(Subtract, mean, level) } else { graph.binary(Subtract, level, mean) };
    let linear = graph.with_constant(Multiply, gain, units);
    let mut value = graph.with_constant(Add, linear, jump);
    if strike.is_some() {
        let depth = graph.binary(Divide, gain, deviation);
        let (chance, density) = (graph.unary(Unary::Cdf, depth), graph.density(depth));
        let (paid, spread) = (graph.binary(Multiply, value, chance), graph.with_constant(Multiply, deviation, units));
        let convexity = graph.binary(Multiply, spread, density);
        value = graph.binary(Add, paid, convexity);
    }
    Some(graph.with_constant(Add, value, cash))
}
