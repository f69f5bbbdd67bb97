//! A contract under a model: the facts from which its convergence and its error floors follow, and its payoff.

use std::sync::Arc;

use super::book::{BookPayoff, Share};
use super::exercise::Right;
use super::observers::direction::CommonFactor;
use super::passes::harmonics::Harmonics;
use super::passes::magnitude::Magnitude;
use super::payoff::{Further, Payoff, Terms};
use super::programs::Programs;
use super::smoothing::{Integrals, Smoothing};
use super::timeline::Timeline;
use crate::contracts::lowered::Kink;
use crate::models::process::Process;
use crate::numerics::real::Real;

/// What a node, a time and whatever takes rows of paths each add to a run's peak memory, as measured on large requests.
const NODE_BYTES: usize = 100;
const TIME_BYTES: usize = 40;
const ROW_BYTES: usize = 2500;

#[derive(Clone, Debug)]
pub struct Profile {
    pub timeline: Timeline,
    pub roughness: Roughness,
    pub magnitude: Magnitude,
    pub kinks: Vec<Kink>,
    pub integrals: Integrals,
    /// If one side may end it early. It is then [`Exercisable`](super::exercise::Exercisable), and has no [`Payoff`].
    pub right: Option<Right>,
    pub body: Body,
}

/// How a payoff jumps as a function of the path, from the least to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Roughness {
    Continuous,
    /// Only at a barrier that an observer watches, where a bridge may smooth it.
    Touches,
    /// It compares prices. No bridge smooths that, and a ramp may.
    Branches,
    /// The two sides may be equal but for rounding, which single precision would decide otherwise than double.
    Ties,
}

#[derive(Clone, Debug)]
pub enum Body {
    Trade(Arc<Programs>),
    Book(Arc<[Member]>),
}

/// One trade of a book.
#[derive(Clone, Debug)]
pub struct Member {
    pub profile: Profile,
    pub share: Share,
}

impl Profile {
    pub fn is_discontinuous(&self) -> bool {
        self.roughness > Roughness::Continuous
    }

    pub fn branches(&self) -> bool {
        self.roughness >= Roughness::Branches
    }

    pub fn members(&self) -> &[Member] {
        if let Body::Book(members) = &self.body { members } else { &[] }
    }

    /// Those of a trade that is alone.
    pub fn programs(&self) -> Option<&Programs> {
        if let Body::Trade(programs) = &self.body { Some(programs) } else { None }
    }

    /// Those of each trade.
    pub fn all_programs(&self) -> impl Iterator<Item = &Programs> {
        self.programs().into_iter().chain(self.members().iter().filter_map(|member| member.profile.programs()))
    }

    pub fn common_factor(&self) -> Option<&CommonFactor> {
        self.all_programs().next()?.forms.directed.as_ref().map(|(_, factor)| factor)
    }

    /// Whether the first control, taken once, removes the payoff's growth.
    pub fn has_parity(&self) -> bool {
        self.programs().is_some_and(|programs| programs.controls.has_parity)
    }

    pub fn harmonics(&self) -> Option<Harmonics> {
        self.programs()?.controls.harmonics
    }

    /// About the bytes of one compiled copy under a process of this many assets, with its levels and the paths that run it.
    pub fn bytes(&self, assets: usize) -> usize {
        let (nodes, times) = (self.all_programs().map(Programs::nodes).sum::<usize>(), self.timeline.times().count());
        let (watches, payments) = (self.timeline.observations.len(), self.timeline.payments.len());
        NODE_BYTES * nodes + TIME_BYTES * times * (1 + watches) + ROW_BYTES * (assets + payments + watches)
    }

    /// The nominal time of its programs on one path.
    pub fn nanos(&self, smoothing: Smoothing) -> f64 {
        self.all_programs().map(|programs| programs.nanos(smoothing)).sum()
    }

    /// The undiscounted expectations of its controls, up to the first that has no formula. A book has all its trades'
    /// controls, or none.
    pub fn control_means(&self, process: &Process) -> Vec<f64> {
        let of_member = |Member { profile, share }: &Member| {
            let means = if share.controls.is_empty() { vec![] } else { profile.control_means(process) };
            Some(Vec::from_iter(means.get(..share.controls.len())?.iter().map(|mean| mean * share.control_weight)))
        };
        match &self.body {
            _ if !process.has_known_forwards() => vec![],
            Body::Trade(programs) => programs.controls.means(process),
            Body::Book(members) => {
                members.iter().map(of_member).collect::<Option<Vec<_>>>().unwrap_or_default().concat()
            }
        }
    }

    pub fn payoff<'a, R: Real>(&'a self, terms: &Terms<'a>) -> Box<dyn Payoff<R> + 'a> {
        let trade = |Member { profile, share }: &'a Member| {
            let (timeline, controls) = (&profile.timeline, if terms.controls > 0 { share.controls.len() } else { 0 });
            (profile.payoff(&Terms { timeline, controls, further: Further::Nothing, ..*terms }), share)
        };
        match &self.body {
            Body::Trade(programs) => Box::new(programs.evaluator(terms)),
            Body::Book(members) => Box::new(BookPayoff {
                trades: members.iter().map(trade).collect(),
                payments: self.timeline.payments.len(),
                outputs: vec![],
            }),
        }
    }

    /// See [`Timeline::age`].
    pub fn age(&mut self, years: f64) {
        self.timeline.age(years);
        if let Body::Book(members) = &mut self.body {
            Arc::make_mut(members).iter_mut().for_each(|member| member.profile.age(years));
        }
    }
}
