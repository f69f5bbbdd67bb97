//! Several trades on the same paths, as one contract.
//!
//! They must have the same assets and the same observations, and if there are any of those the same horizon. A payoff on
//! the final prices is settled when its own horizon comes.

use std::borrow::Cow;
use std::ops::Range;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::contract::{Contract, Fixings, Growth, Integrable, Member, Payoff, Profile, Terms, Timeline, Underlyings};
use super::{Product, script};
use crate::invalid::Invalid;
use crate::market::time::SAME_TIME;
use crate::models::motion::Stride;
use crate::models::paths::Paths;
use crate::models::process::Process;
use crate::numerics::lanes::{Row, set_lanes, vectorised};
use crate::numerics::real::Real;
use crate::observers::{Observation, Observers};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Book {
    pub(crate) holdings: Vec<Holding>,
    /// The places of their assets in the model.
    pub(crate) assets: Vec<usize>,
    /// Whether each product is replaced by its graph, which has a gradient.
    pub(crate) as_graphs: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Holding {
    pub quantity: f64,
    pub product: Product,
    /// Those of its control variates, as it would have them alone.
    pub multiples: Vec<f64>,
}

impl Book {
    pub(crate) fn multiples(&self) -> impl Iterator<Item = f64> {
        self.holdings.iter().flat_map(|holding| holding.multiples.iter().copied())
    }

    pub(super) fn payoff<'a, R: Real>(&self, terms: &Terms<'a>) -> Box<dyn Payoff<R> + 'a> {
        let members = &*terms.profile.members;
        let controls = |member: &Member| if terms.controls > 0 { member.controls.len() } else { 0 };
        let payoff = |(holding, member): (&Holding, &'a Member)| {
            holding.product.payoff(&Terms {
                profile: &member.profile,
                controls: controls(member),
                stops: false,
                ..*terms
            })
        };
        let outputs = |member: &Member| vec![Row::default(); member.payments.len() + controls(member)];
        Box::new(BookPayoff {
            members,
            payoffs: self.holdings.iter().zip(members).map(payoff).collect(),
            payments: terms.profile.timeline.payments.len(),
            outputs: members.iter().map(outputs).collect(),
            is_settled: vec![false; members.len()],
        })
    }

    /// The profile of the whole, from those of the holdings.
    pub(crate) fn joined(&self, process: &Process, profiles: impl Iterator<Item = Profile>) -> Profile {
        let (mut members, mut payments, mut controls) = (Vec::new(), Vec::new(), 0);
        for (Holding { quantity, multiples, .. }, profile) in self.holdings.iter().zip(profiles) {
            let next = |start: usize, count: usize| -> Range<usize> { start..start + count };
            let own_payments = next(payments.len(), profile.timeline.payments.len());
            payments.extend(&profile.timeline.payments);
            members.push(Member {
                quantity: *quantity,
                control_weight: quantity * process.discount(payments[own_payments.start])
                    / process.discount(payments[0]),
                payments: own_payments,
                controls: next(controls, multiples.len()),
                profile,
            });
            controls += multiples.len();
        }
        let profiles = || members.iter().map(|member| &member.profile);
        let any = |holds: fn(&Profile) -> bool| profiles().any(holds);
        let sum = |of: &dyn Fn(&Profile) -> f64| {
            members.iter().map(|member| member.quantity.abs() * of(&member.profile)).sum()
        };
        let mut events: Vec<f64> = profiles().flat_map(|profile| profile.timeline.events.iter().copied()).collect();
        let horizon = profiles().map(|profile| profile.timeline.horizon).fold(0.0, f64::max);
        if any(|profile| profile.timeline.is_terminal()) && profiles().any(|profile| profile.timeline.horizon < horizon)
        {
            events.extend(profiles().map(|profile| profile.timeline.horizon));
        }
        events.sort_by(f64::total_cmp);
        events.dedup_by(|later, earlier| *later - *earlier <= SAME_TIME);
        let (first, most_controls) = (&members[0].profile, members.iter().map(|member| member.controls.len()).max());
        let with_any_controls = |observation: &Observation| Observation {
            from_control: observation.from_control.min(1),
            ..observation.clone()
        };
        let timeline = Timeline {
            horizon,
            observations: first.timeline.needed(most_controls.unwrap_or(0)).iter().map(with_any_controls).collect(),
            events,
            payments,
        };
        Profile {
            discontinuous: any(|profile| profile.discontinuous),
            branches: any(|profile| profile.branches),
            may_tie: any(|profile| profile.may_tie),
            integrable: if profiles().all(|profile| profile.integrable == first.integrable) {
                first.integrable
            } else {
                Integrable::No
            },
            fixed_size: sum(&|profile| profile.fixed_size),
            rare_size: sum(&|profile| profile.rare_size),
            cancelling: sum(&|profile| profile.cancelling),
            holdings: (0..process.assets.len()).map(|asset| sum(&|profile| profile.holdings[asset].abs())).collect(),
            can_be_negative: true,
            kinks: first.kinks.clone(),
            nanos: [0, 1].map(|at| profiles().map(|profile| profile.nanos[at]).sum()),
            unbounded: any(|profile| profile.unbounded),
            growth: profiles()
                .filter_map(|profile| profile.growth)
                .max_by(|a, b| a.deviation.total_cmp(&b.deviation))
                .map(|steepest| Growth {
                    mean: sum(&|profile| profile.growth.map_or(0.0, |own| own.mean)),
                    ..steepest
                }),
            members: members.into(),
            ..Profile::vanilla(timeline, false)
        }
    }
}

impl Contract for Book {
    fn underlyings(&self) -> Underlyings<'_> {
        Underlyings::At(&self.assets)
    }

    fn profile(&self, process: &Process) -> Profile {
        let profile = |Holding { product, .. }: &Holding| {
            let own = product.with_contract(|contract| contract.profile(process));
            if self.as_graphs {
                script::differentiable(product, process, own).expect("the product has a graph")
            } else {
                own
            }
        };
        self.joined(process, self.holdings.iter().map(profile))
    }

    fn profile_beside(&self, process: &Process, unbumped: &Profile) -> Profile {
        let profile = |(holding, member): (&Holding, &Member)| {
            holding.product.with_contract(|contract| contract.profile_beside(process, &member.profile))
        };
        self.joined(process, self.holdings.iter().zip(&*unbumped.members).map(profile))
    }

    /// It has all its holdings' controls, or none.
    fn control_means(&self, process: &Process, profile: &Profile) -> Vec<f64> {
        let mut all = Vec::new();
        for (holding, member) in
            self.holdings.iter().zip(&*profile.members).filter(|(_, member)| !member.controls.is_empty())
        {
            let means = holding.product.with_contract(|contract| contract.control_means(process, &member.profile));
            let Some(means) = means.get(..member.controls.len()) else { return vec![] };
            all.extend(means.iter().map(|mean| mean * member.control_weight));
        }
        all
    }

    fn check(&self, process: &Process) -> Result<Fixings, Invalid> {
        let check = |holding: &Holding| holding.product.with_contract(|contract| contract.check(process));
        Ok(self.holdings.iter().map(check).collect::<Result<Vec<_>, _>>()?.concat())
    }
}

struct BookPayoff<'a, R: Real> {
    members: &'a [Member],
    payoffs: Vec<Box<dyn Payoff<R> + 'a>>,
    payments: usize,
    /// For each member.
    outputs: Vec<Vec<Row<R>>>,
    is_settled: Vec<bool>,
}

impl<R: Real> Payoff<R> for BookPayoff<'_, R> {
    fn start(&mut self, paths: &Paths<R>) {
        self.is_settled.fill(false);
        self.payoffs.iter_mut().for_each(|payoff| payoff.start(paths));
    }

    fn advance(&mut self, paths: &Paths<R>, observers: &mut Observers<R>, stride: &Stride<R>, normal: &Row<R>) {
        let end = stride.step.start + stride.step.length + SAME_TIME;
        for (at, (payoff, member)) in self.payoffs.iter_mut().zip(self.members).enumerate() {
            let timeline = &member.profile.timeline;
            if !self.is_settled[at] && !timeline.events.is_empty() {
                payoff.advance(paths, observers, stride, normal);
            }
            if !self.is_settled[at] && timeline.horizon <= end && timeline.observations.is_empty() {
                payoff.settle(paths, observers, &mut self.outputs[at]);
                self.is_settled[at] = true;
            }
        }
    }

    fn settle(&mut self, paths: &Paths<R>, observers: &Observers<R>, out: &mut [Row<R>]) {
        let (payments, controls) = out.split_at_mut(self.payments);
        for (at, (payoff, member)) in self.payoffs.iter_mut().zip(self.members).enumerate() {
            if !self.is_settled[at] {
                payoff.settle(paths, observers, &mut self.outputs[at]);
            }
            let (payments, controls) =
                (&mut payments[member.payments.clone()], controls.get_mut(member.controls.clone()).unwrap_or_default());
            let mut outputs = self.outputs[at].iter();
            vectorised! {
                for (rows, weight) in [(payments, R::of(member.quantity)), (controls, R::of(member.control_weight))] {
                    for (row, own) in rows.iter_mut().zip(&mut outputs) {
                        set_lanes!(row, i => own[i] * weight);
                    }
                }
            }
        }
    }

    fn fault(&self) -> Option<String> {
        Member::first_fault(self.payoffs.iter().map(|payoff| payoff.fault()))
    }
}

/// A product in a sampler's spec, where it may be a book. No request can name one.
#[derive(Serialize, Deserialize)]
enum InSpec<'a> {
    Product(Cow<'a, Product>),
    Book(Cow<'a, Book>),
}

pub fn serialize<S: Serializer>(product: &Product, serializer: S) -> Result<S::Ok, S::Error> {
    match product {
        Product::Book(book) => InSpec::Book(Cow::Borrowed(book)),
        product => InSpec::Product(Cow::Borrowed(product)),
    }
    .serialize(serializer)
}

pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Product, D::Error> {
    Ok(match InSpec::deserialize(deserializer)? {
        InSpec::Product(product) => product.into_owned(),
        InSpec::Book(book) => Product::Book(book.into_owned()),
    })
}
