//! From a script and a market to the programs that a sampler runs, and the facts that it plans with.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use super::controls::Controls;
use super::evaluator::Evaluator;
use super::gradient::{Gradient, GradientProgram};
use super::graph::{Graph, Id, Input, Node};
use super::integrate::{Variable, integrate};
use super::monitors::{Needs, are_touches_apart};
use super::names::{Resolved, fault, resolve};
use super::offers::Schedule;
use super::operations::Binary;
use super::prices::Settled;
use super::program::{Program, nanos};
use super::ramps::{ramped, untied_comparisons};
use super::reverse;
use super::scales::Sketch;
use super::terms::Script;
use super::unroll::{Entry, Payment, Unrolled, unroll};
use crate::invalid::{Invalid, Warning};
use crate::market::time::SAME_TIME;
use crate::models::process::Process;
use crate::numerics::real::Real;
use crate::observers::direction::{CommonFactor, Direction};
use crate::products::contract::{AssetDeltas, Integrable, Payoff, Profile, Terms, Timeline};
use crate::products::exercise::Right;

/// The nodes that a sampler may ask for.
#[derive(Clone, Debug)]
struct Outputs {
    payments: Vec<Id>,
    controls: Vec<Id>,
    stops: Vec<Id>,
}

/// Whether to integrate, the bits of the ramps' width, the number of controls, and whether the stops are wanted.
type Mode = (bool, u64, usize, bool);

#[derive(Debug)]
pub struct Compiled {
    graph: Graph,
    /// The time of each of the graph's dates, and the places of those that it reads.
    dates: Vec<f64>,
    read: Vec<u32>,
    plain: Outputs,
    integrated: Option<(Outputs, CommonFactor)>,
    /// Each comparison that may be ramped, and the standard deviation of the difference between its sides.
    ramps: Vec<(Id, f64)>,
    controls: Controls,
    pub settled: Settled,
    pub(super) offers: Option<Schedule>,
    pub reads_spot: bool,
    pub warnings: Vec<Warning>,
    programs: Mutex<Vec<(Mode, Arc<Program>)>>,
    gradients: Mutex<Vec<(Mode, Arc<GradientProgram>)>>,
    /// Whether the payments are continuous once they are ramped, and once they are integrated.
    is_continuous: [OnceLock<bool>; 2],
}

impl Script {
    /// Its graph under a process, where `settled` is that of the request's own market if this is another.
    pub(super) fn unrolled<'a>(
        &self,
        process: &'a Process,
        settled: Option<&Settled>,
    ) -> Result<Unrolled<'a>, Invalid> {
        let resolved = resolve(self, &process.names)?;
        if !resolved.events.iter().any(|(body, _)| body.pays) {
            return Err(Invalid::at("/events", "have no `pay`, so the contract is worth nothing"));
        }
        let own = || Settled { references: self.references_of(process), outcomes: vec![] };
        let attempt = |samples_touches| {
            unroll(
                self,
                &resolved,
                process,
                settled.map_or_else(own, Settled::clone),
                Needs { samples_touches, ..Needs::default() },
            )
        };
        let read = self.monitors.values().zip(&resolved.monitors).filter_map(|(monitor, of)| Some((monitor, (*of)?)));
        // Whoever decides knows whether a barrier was touched, and not only the chance of it.
        if has_offers(&resolved)? || !are_touches_apart(read, process) {
            return attempt(true);
        }
        without_uniforms(attempt(false)?).map_or_else(|| attempt(true), Ok)
    }
}

/// Whether it has `exercise` or `redeem`. With both it would be a game, which no one policy bounds.
fn has_offers(resolved: &Resolved) -> Result<bool, Invalid> {
    let events = resolved.events.iter().enumerate();
    let mut offers = events.flat_map(|(event, (body, _))| body.offers.iter().map(move |&offer| (event, offer)));
    let Some((_, (side, _))) = offers.next() else { return Ok(false) };
    match offers.find(|(_, offer)| offer.0 != side) {
        Some((event, (_, place))) => Err(fault(event, place, "a script may have `exercise` or `redeem`, and not both")),
        None => Ok(true),
    }
}

/// With the uniform variable of each continuous touch integrated, if they all can be.
fn without_uniforms(mut unrolled: Unrolled) -> Option<Unrolled> {
    for &monitor in &unrolled.needs.uniforms {
        let outputs: Vec<Id> = unrolled.payments.iter().flat_map(|payment| [payment.amount, payment.stops]).collect();
        let means = integrate(&mut unrolled.prices.graph, &outputs, Variable::Uniform(monitor));
        for (payment, means) in unrolled.payments.iter_mut().zip(means.chunks(2)) {
            (payment.amount, payment.stops) = (means[0]?, means[1]?);
        }
    }
    Some(unrolled)
}

pub fn profile(Unrolled { prices, mut payments, entries, side, mut needs, warnings }: Unrolled) -> Profile {
    let (mut graph, dates, process) = (prices.graph, prices.dates, prices.process);
    let zero = graph.constant(0.0);
    let offers = Vec::from_iter(entries.iter().filter(|entry| entry.offer.is_some()));
    let may_stop = |&at: &usize| side.is_some() || payments[at].stops != zero;
    let stops: Vec<usize> = (0..payments.len()).filter(may_stop).collect();
    let has_payments = !payments.is_empty();
    payments.extend((!has_payments).then_some(Payment { time: 0.0, amount: zero, stops: zero }));
    let of_payments = payments.iter().flat_map(|payment| [payment.amount, payment.stops]);
    let of_entries = entries.iter().filter(|_| side.is_some()).flat_map(Entry::nodes);
    let needed = graph.needed_by(of_payments.chain(of_entries));
    let mut read: Vec<u32> = needed
        .iter()
        .filter_map(|&id| if let Node::Input(_, date) = graph.node(id) { Some(date) } else { None })
        .collect();
    read.extend(offers.iter().filter_map(|offer| (offer.dates as u32).checked_sub(1)));
    read.sort_unstable();
    read.dedup();

    let weighted =
        |payment: &Payment| (payment.amount, process.discount(payment.time) / process.discount(payments[0].time));
    let (observations, simulated) = (&needs.observations, &dates[..read.last().map_or(0, |&last| last as usize + 1)]);
    // One offer at most is taken, and the last tends to vary most. What its taker would never choose is no part of its size.
    let taken = offers.last().map(|Entry { payment, .. }| {
        let chosen = if side == Some(-1.0) { Binary::Min } else { Binary::Max };
        Payment { amount: graph.binary(chosen, payment.amount, zero), ..*payment }
    });
    let sketch = Sketch {
        graph: &graph,
        needed: &graph.needed_by(needed.iter().copied().chain(taken.as_ref().map(|offer| offer.amount))),
        dates: simulated,
        observations,
        process,
        payments: payments.iter().chain(&taken).map(weighted).collect(),
    };
    let scales = sketch.scales();
    let comparisons = needed.iter().filter_map(|&id| match graph.node(id) {
        Node::Binary(operation, a, b) if operation.compares() => {
            Some((id, graph.facts(a).is_stepwise && graph.facts(b).is_stepwise))
        }
        _ => None,
    });
    let (comparisons, untied) = (Vec::from_iter(comparisons), untied_comparisons(&graph, &needed));
    let may_tie = comparisons.iter().any(|(id, is_of_counts)| !is_of_counts && untied.binary_search(id).is_err());
    let has_touch = needed.iter().any(|&id| matches!(graph.node(id), Node::Input(Input::Survival(_), _)));

    let mut controls = Controls::find(&graph, &needed, &read, &dates, process, scales.is_unbounded);
    // A few paths could miss the one on which a condition takes the growth away.
    let is_continuous = comparisons.is_empty() && needs.observations.is_empty();
    let may_have_parity = scales.is_unbounded
        && scales.growth.is_none()
        && is_continuous
        && side.is_none()
        && process.assets.iter().all(|asset| asset.dividends.is_empty());
    let asymptote = may_have_parity.then(|| sketch.asymptote(&controls.weights, scales.bound)).flatten();
    controls.weights.values_mut().for_each(|weight| *weight *= asymptote.unwrap_or(1.0));
    let imposed = offers.iter().filter(|_| side == Some(-1.0)).map(|offer| &offer.payment);
    let can_be_negative = payments.iter().chain(imposed).any(|payment| graph.facts(payment.amount).range[0] < 0.0);
    let plain = Outputs {
        payments: payments.iter().map(|payment| payment.amount).collect(),
        controls: controls.nodes(&mut graph, process),
        stops: stops.iter().map(|&at| payments[at].stops).collect(),
    };
    let integrated = read
        .last()
        .filter(|_| side.is_none())
        .and_then(|&last| Some((CommonFactor::of(process)?, plain.integrated(&mut graph, last)?)));
    let time = |outputs: &Outputs| nanos(&graph, &graph.needed_by(outputs.all(usize::MAX, true)));
    let events: Vec<f64> = read.iter().map(|&date| dates[date as usize]).collect();
    let timeline = Timeline {
        horizon: events.last().copied().unwrap_or(0.0),
        observations: if events.is_empty() { vec![] } else { needs.observations },
        events,
        payments: payments.iter().map(|payment| payment.time).collect(),
    };
    needs.kinks.sort_by(|a, b| a.price.total_cmp(&b.price));
    needs.kinks.dedup();
    let jumps_per_deviation = process.jump_size() / process.log_variance(timeline.horizon).sqrt().max(1e-3);
    let right = side.map(|side| Right {
        side,
        offers: Some(offers.len()),
        intrinsic: 0.0,
        variables: offers.iter().flat_map(|entry| &entry.offer).map(|offer| offer.variables.len()).max().unwrap_or(0),
        rankings: rankings(&graph, &needed, &prices.settled.references),
    });
    Profile {
        discontinuous: has_touch || !comparisons.is_empty(),
        branches: !comparisons.is_empty(),
        may_tie,
        can_be_negative,
        has_parity: asymptote.is_some(),
        integrable: if integrated.is_some() { Integrable::OnAnyGrid } else { Integrable::No },
        fixed_size: scales.typical,
        rare_size: scales.potential * if scales.is_unbounded { jumps_per_deviation.max(1.0) } else { 1.0 },
        cancelling: scales.cancelling,
        growth: scales.growth,
        holdings: vec![0.0; process.assets.len()],
        kinks: needs.kinks,
        asset_deltas: if process.names.len() > 1 { AssetDeltas::ByDifferences } else { AssetDeltas::None },
        stops: has_payments.then_some(stops),
        certain: (0..payments.len())
            .filter(|&at| side.is_none() && graph.value(payments[at].amount).is_some())
            .collect(),
        right,
        nanos: [
            if side.is_some() { nanos(&graph, &needed) } else { time(&plain) },
            integrated.as_ref().map_or(0.0, |(_, outputs)| time(outputs)),
        ],
        compiled: Some(Arc::new(Compiled {
            ramps: untied.into_iter().map(|id| (id, scales.deviations[id.at()])).filter(|ramp| ramp.1 > 0.0).collect(),
            integrated: integrated.map(|(factor, outputs)| (outputs, factor)),
            offers: side.map(|_| Schedule::new(&graph, &entries, &read, &payments)),
            settled: prices.settled,
            warnings,
            reads_spot: prices.fixings.iter().any(|&(_, time)| time >= -SAME_TIME),
            programs: Mutex::default(),
            gradients: Mutex::default(),
            is_continuous: Default::default(),
            graph,
            dates,
            read,
            plain,
            controls,
        })),
        ..Profile::vanilla(timeline, scales.is_unbounded)
    }
}

/// See [`Right::rankings`]. Prices are compared as they are, or as performances.
fn rankings(graph: &Graph, needed: &[Id], references: &[f64]) -> Vec<Vec<f64>> {
    let takes_extreme = |&id: &Id| match graph.node(id) {
        Node::Binary(Binary::Min | Binary::Max, a, b) => graph.value(a).or(graph.value(b)).is_none(),
        _ => false,
    };
    if references.len() == 1 || !needed.iter().any(takes_extreme) {
        return vec![];
    }
    let mut rankings =
        vec![references.iter().map(|price| price / references[0]).collect(), vec![1.0; references.len()]];
    rankings.dedup();
    rankings
}

impl Outputs {
    /// In the order of [`Payoff::settle`].
    fn all(&self, controls: usize, with_stops: bool) -> Vec<Id> {
        let stops = self.stops.iter().filter(|_| with_stops);
        self.payments.iter().chain(self.controls.iter().take(controls)).chain(stops).copied().collect()
    }

    /// Every payment must have a closed form. A control or a stop that has none is as good unintegrated.
    fn integrated(&self, graph: &mut Graph, last_date: u32) -> Option<Self> {
        let means = integrate(graph, &self.all(usize::MAX, true), Variable::Direction(last_date));
        let (payments, rest) = means.split_at(self.payments.len());
        let (controls, stops) = rest.split_at(self.controls.len());
        let or_plain = |means: &[Option<Id>], plain: &[Id]| {
            means.iter().zip(plain).map(|(mean, &id)| mean.unwrap_or(id)).collect()
        };
        Some(Self {
            payments: payments.iter().copied().collect::<Option<_>>()?,
            controls: or_plain(controls, &self.controls),
            stops: or_plain(stops, &self.stops),
        })
    }
}

impl Compiled {
    pub fn control_means(&self, process: &Process) -> Vec<f64> {
        self.controls.means(&self.dates, process)
    }

    pub fn payoff<'a, R: Real>(&'a self, terms: &Terms<'a>) -> Box<dyn Payoff<R> + 'a> {
        let (outputs, direction) = self.outputs(terms);
        let mode = (direction.is_some(), terms.ramp_width.to_bits(), terms.controls, terms.stops);
        let program = remembered(&self.programs, mode, || {
            let outputs = outputs.all(terms.controls, terms.stops);
            if terms.ramp_width == 0.0 {
                return Program::new(&self.graph, &outputs, &self.read);
            }
            let (graph, outputs) = self.ramped(&outputs, terms.ramp_width, false);
            Program::new(&graph, &outputs, &self.read)
        });
        Box::new(Evaluator::new(program, direction, terms))
    }

    /// `quantity` is the same in every call.
    pub fn gradient<'a, R: Real>(&'a self, terms: &Terms<'a>, quantity: f64) -> Gradient<'a, R> {
        let (outputs, direction) = self.outputs(terms);
        let program = remembered(&self.gradients, (direction.is_some(), terms.ramp_width.to_bits(), 0, false), || {
            let (graph, payments) = self.ramped(&outputs.payments, terms.ramp_width, true);
            let weights = terms.profile.timeline.payments.iter().map(|&time| quantity * terms.process.discount(time));
            GradientProgram::new(graph, &Vec::from_iter(payments.into_iter().zip(weights)), &self.dates, &self.read)
        });
        Gradient { evaluator: Evaluator::new(program.program.clone(), direction, terms), program }
    }

    pub fn is_continuous(&self, integrates: bool) -> bool {
        *self.is_continuous[usize::from(integrates)].get_or_init(|| match &self.integrated {
            Some((outputs, _)) if integrates => reverse::is_continuous(&self.graph, &outputs.payments),
            _ if integrates => false,
            _ => {
                let (graph, payments) = self.ramped(&self.plain.payments, 1.0, true);
                reverse::is_continuous(&graph, &payments)
            }
        })
    }

    fn outputs<R: Real>(&self, terms: &Terms) -> (&Outputs, Option<Direction<'_, R>>) {
        match self.integrated.as_ref().filter(|_| terms.integrates) {
            Some((outputs, factor)) => (outputs, Some(Direction::new(factor))),
            None => (&self.plain, None),
        }
    }

    /// A copy of the graph, with these outputs under ramps of this width if it is not 0.
    fn ramped(&self, outputs: &[Id], width: f64, is_rounded: bool) -> (Graph, Vec<Id>) {
        let (mut graph, ramps) =
            (self.graph.clone(), self.ramps.iter().map(|&(id, deviation)| (id, width * deviation)));
        let outputs =
            if width == 0.0 { outputs.into() } else { ramped(&mut graph, outputs, &Vec::from_iter(ramps), is_rounded) };
        (graph, outputs)
    }
}

fn remembered<T>(known: &Mutex<Vec<(Mode, Arc<T>)>>, mode: Mode, make: impl FnOnce() -> T) -> Arc<T> {
    let mut known = known.lock().unwrap_or_else(PoisonError::into_inner);
    let at = known.iter().position(|each| each.0 == mode).unwrap_or_else(|| {
        known.push((mode, make().into()));
        known.len() - 1
    });
    known[at].1.clone()
}
