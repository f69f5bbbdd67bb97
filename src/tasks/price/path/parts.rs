//! A path problem as a part of a book or of a set of sensitivities.

use std::sync::Arc;

use super::PathProblem;
use crate::contracts::Product;
use crate::contracts::book::{Book, Holding};
use crate::engine::compile::Compiler;
use crate::engine::profile::Profile;
use crate::estimators::pilot::Resources;
use crate::models::shared::SharedModel;
use crate::models::traits::Conditioning;
use crate::samplers::combined::Weights;
use crate::samplers::path::adjoint::Column;
use crate::samplers::path::greeks::Measure;
use crate::samplers::path::trade::{Case, Trade};
use crate::samplers::path::value::MOST_NODES;
use crate::samplers::path::{PathSampler, PathSpec};
use crate::stop::Halt;
use crate::tasks::price::Greek;
use crate::tasks::price::sharing::{Candidate, differences_in_run};
use crate::tasks::settings::Method;

/// A backward pass costs about as much as the differences in this many assets.
const FEW_ASSETS: usize = 3;

/// What a run finds besides its request's value and Greeks.
#[derive(Clone, Default)]
pub struct Wanted {
    /// A part reports its quantities as they are, and no cash flows or deltas by asset.
    pub is_part: bool,
    /// What follows the request's Greeks.
    pub measures: Vec<Measure>,
    /// Those of an adjoint. With Greeks they make those up, and otherwise each is a quantity.
    pub columns: Option<Arc<[Column]>>,
    /// The error allowed in each quantity after the value, in place of the request's accuracy.
    pub allowed: Option<Vec<f64>>,
    /// If its quantities are sums over several markets, and not the request's value.
    pub combination: Option<Arc<Combination>>,
}

/// Weighted sums of the values of a request's product, which is the first, and of some others.
pub struct Combination {
    pub others: Vec<(SharedModel, Product)>,
    pub sums: Vec<Weights>,
}

impl Wanted {
    pub fn has_numbers(&self) -> bool {
        self.measures.iter().any(|measure| matches!(measure, Measure::Number(_)))
    }
}

impl PathProblem<'_> {
    /// Whether an adjoint, if it has one, finds its Greeks sooner than differences do. Those are noisy where a payoff jumps and
    /// nothing can be integrated out of it. They also take more paths for each asset, unless the graph gives the deltas.
    pub fn prefers_adjoint(&self, greeks: &[Greek], by_asset: &[Greek]) -> bool {
        let (Trade { process, profile, .. }, method) = (self.trade(), self.first_method());
        let is_integrated =
            profile.integrals.under(&self.trade().traits(method.scheme.expect("it names one"))).is_some();
        let has_deltas = profile.programs().is_some_and(|programs| programs.has_deltas);
        let is_by_asset = by_asset.contains(&Greek::Vega) || by_asset.contains(&Greek::Delta) && !has_deltas;
        // A spot takes a wide step, which has less noise than a ramp and no bias of ramps to measure.
        let is_noisy = profile.branches()
            && !is_integrated
            && greeks.iter().any(|greek| matches!(greek, Greek::Vega | Greek::Rho));
        profile.right.is_none() && (is_noisy || is_by_asset && process.assets.len() > FEW_ASSETS)
    }

    /// Whether its deltas by asset would take more differences than one run holds.
    pub fn has_many_deltas(&self) -> bool {
        let is_pathwise = self.profile().programs().is_some_and(|programs| programs.has_deltas);
        !is_pathwise && self.trade().process.assets.len() > differences_in_run(self.trade().bytes())
    }

    pub fn trade(&self) -> &Trade {
        self.exact.trade()
    }

    /// As it stands today.
    pub fn product(&self) -> &Product {
        &self.exact.product
    }

    /// A heavy tail is judged for the whole of a run, so a trade that has one stays alone.
    pub fn candidate(&self, place: usize, holding: Holding) -> Candidate {
        let conditioning = self.first_method().scheme.map(|scheme| self.trade().traits(scheme).conditioning);
        let needs_horizon = self.profile().is_discontinuous() || conditioning == Some(Conditioning::WholePath);
        let candidate = Candidate::new(place, holding, self.trade(), needs_horizon);
        Candidate { kind: candidate.kind.filter(|_| !self.is_heavy()), ..candidate }
    }

    pub(super) fn is_heavy(&self) -> bool {
        self.profile().magnitude.unbounded && self.exact.sizes().tail.is_heavy()
    }

    /// The multiples of its control variates under the likeliest method, and the cost of the pilot that fitted them.
    pub fn multiples(&self, resources: Resources) -> Result<(Vec<f64>, f64), Halt> {
        let method = self.first_method();
        if self.trade().horizon() == 0.0 || self.exact.control_means().is_empty() {
            return Ok((vec![], 0.0));
        }
        let spec = self.spec(&self.exact, &method).expect("the constructor found a method");
        let pilot_spec = self.for_pilots(&method, &spec, &PathSampler::new(spec.clone()));
        let (multiples, work, _) = self.fitted_controls(&method, &pilot_spec, false, resources)?;
        Ok((multiples, work.computed.cost))
    }

    /// The trade with every look written out, if that has an adjoint under the request's method, and whether it may read today's
    /// spot. A contract with a right stays as it is.
    pub fn graph(&self) -> Option<(Trade, bool)> {
        let Trade { process, profile, .. } = self.trade();
        let wanted = Wanted { columns: Some([].into()), ..Wanted::default() };
        let has_spec = |problem: PathProblem| {
            problem.first_scheme().and_then(|_| problem.spec(&problem.exact, &problem.first_method())).ok()
        };
        if profile.timeline.is_continuous() {
            return None;
        } else if let Some(right) = &profile.right {
            let sampler = PathSampler::new(has_spec(PathProblem { wanted, ..self.afresh(self.request) })?);
            sampler.has_room(MOST_NODES).then_some(())?;
            let is_offered_today = right.offers.is_some() && right.intrinsic > 0.0;
            return Some((self.trade().clone(), is_offered_today || profile.programs()?.reads_spot));
        }
        let graph = Compiler::new(process, self.exact.passes).for_adjoint().profile(self.product(), None);
        (graph.timeline.horizon > 0.0 && graph.timeline.observations.is_empty()).then_some(())?;
        let holdings = vec![Holding { quantity: 1.0, product: self.product().clone(), multiples: vec![] }];
        let book =
            Book { holdings, assets: process.assets.iter().map(|asset| asset.place).collect(), for_adjoint: true };
        let trade = Trade::new(process.clone(), Profile::joined(&book, process, [graph.clone()]));
        let exact = Case::resolved_as(self.exact.model.clone(), Product::Book(book), self.exact.passes, trade).into();
        has_spec(PathProblem { exact, wanted, ..self.afresh(self.request) })?;
        let reads_spot = graph.programs()?.reads_spot;
        Some((Trade::new(process.clone(), graph), reads_spot))
    }

    /// The spec of an adjoint, whose levels all hold every date. There is none if its payoff would jump.
    pub(super) fn for_adjoint(&self, mut spec: PathSpec, method: &Method, times: &[f64]) -> Option<PathSpec> {
        let hierarchy = spec.hierarchy(times);
        if hierarchy.resolved() > 0 {
            spec.base_steps =
                Some(hierarchy.step_count(hierarchy.resolved()) as u32).filter(|_| method.base_steps.is_none())?;
        }
        PathSampler::has_adjoint(&spec).then_some(spec)
    }
}
