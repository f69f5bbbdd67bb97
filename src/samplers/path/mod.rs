//! The sampler for a payoff on the path of a stochastic differential equation.

pub mod controls;
mod draws;
pub mod greeks;
mod kernel;
pub mod ladder;
pub mod sizes;

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use self::greeks::{Bump, Greek, Landscape, Stencil};
use self::kernel::PathKernel;
use self::ladder::Ladder;
use self::sizes::Sizes;
use crate::estimators::group::Index;
use crate::estimators::sampler::{Arithmetic, Axis, Kernel, Sampler};
use crate::models::motion::{Space, Step};
use crate::models::process::{Conditioning, Input, Process, Traits};
use crate::models::{Model, Scheme};
use crate::products::contract::{Contract, Profile, Reading, Timeline, Watch};
use crate::products::{Direction, Product};

pub const COST_UNIT: &str = "one time step of one path";

/// A model with paths, a product on them, and every choice that alters the samples.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PathSpec {
    pub model: Model,
    pub product: Product,
    pub scheme: Scheme,
    pub refinement: u32,
    pub base_steps: u32,
    /// The fewest equal steps over which the scheme is stable.
    pub stable_steps: u32,
    pub antithetic: bool,
    pub smoothing: bool,
    pub controls: Controls,
    pub greeks: Option<GreekSpec>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Controls {
    /// These multiples of the controls' deviations from their means are subtracted from the payoff.
    Subtracted(Vec<f64>),
    /// The controls are quantities of their own, after the payoff, so that those multiples can be fitted.
    Exposed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GreekSpec {
    pub names: Vec<Greek>,
    pub relative_rmse: f64,
    /// Whether the differences must be wide enough to survive single precision.
    pub wide: bool,
}

impl PathSpec {
    pub(crate) fn process(&self) -> &dyn Process {
        self.model.process().expect("a path sampler's model has paths")
    }

    fn contract(&self) -> &dyn Contract {
        self.product.contract().expect("a path sampler's product is a function of a path")
    }

    pub(crate) fn profile(&self) -> Profile {
        self.contract().profile(self.process())
    }

    fn weights(&self) -> &[f64] {
        if let Product::Basket(basket) = &self.product { &basket.weights } else { &[] }
    }

    pub fn ladder(&self) -> Ladder {
        Ladder::new(
            &self.profile().timeline,
            self.base_steps as usize,
            self.stable_steps as usize,
            self.refinement as usize,
        )
    }

    pub fn sizes(&self) -> Sizes {
        let discount = libm::exp(-self.process().input(Input::Rate) * self.product.maturity());
        Sizes::new(self.process(), &self.profile(), self.weights(), discount)
    }
}

/// Some multiple of one of a scenario's outputs, which goes into one quantity.
struct Share {
    quantity: usize,
    output: usize,
    weight: f64,
}

/// The problem as it is, or with one input moved.
struct Scenario {
    bump: Bump,
    model: Model,
    spot: f64,
    discount: f64,
    timeline: Timeline,
    ladder: Ladder,
    grids: Vec<OnceLock<Vec<Step>>>,
    controls: usize,
    outputs: usize,
    shares: Vec<Share>,
}

impl Scenario {
    fn new(spec: &PathSpec, timeline: &Timeline, ladder: &Ladder, bump: Bump) -> Self {
        let model =
            if let Bump::Model(input, amount) = bump { spec.model.bumped(input, amount) } else { spec.model.clone() };
        let years = if let Bump::Time(years) = bump { years } else { 0.0 };
        let [spot, rate] =
            [Input::Spot, Input::Rate].map(|input| model.process().map_or(0.0, |process| process.input(input)));
        Self {
            bump,
            spot,
            discount: libm::exp(-rate * (spec.product.maturity() - years)),
            timeline: Timeline {
                horizon: if timeline.horizon > 0.0 { timeline.horizon - years } else { 0.0 },
                ..timeline.clone()
            },
            ladder: ladder.aged(years),
            grids: (0..=ladder.max_level()).map(|_| OnceLock::new()).collect(),
            model,
            controls: 0,
            outputs: 1,
            shares: Vec::new(),
        }
    }

    fn steps(&self, level: u8) -> &[Step] {
        self.grids[usize::from(level)].get_or_init(|| self.ladder.steps(level))
    }

    fn contribute(&mut self, quantity: usize, output: usize, weight: f64) {
        self.outputs = self.outputs.max(output + 1);
        self.shares.push(Share { quantity, output, weight: weight * self.discount });
    }
}

pub struct PathSampler {
    spec: PathSpec,
    traits: Traits,
    profile: Profile,
    sizes: Sizes,
    loadings: OnceLock<Arc<Vec<Vec<f64>>>>,
    /// The unbumped one first.
    scenarios: Vec<Scenario>,
    /// For each quantity, the constant that the scenarios' shares are added to, and its natural size.
    offsets: Vec<f64>,
    units: Vec<f64>,
    /// For each Greek, the bias of its finite difference, which no level removes.
    pub truncations: Vec<f64>,
}

impl PathSampler {
    pub fn new(spec: PathSpec) -> Self {
        let (profile, sizes) = (spec.profile(), spec.sizes());
        let mut sampler = Self {
            traits: spec.process().traits(spec.scheme),
            scenarios: vec![Scenario::new(&spec, &profile.timeline, &spec.ladder(), Bump::Nothing)],
            offsets: vec![0.0],
            units: vec![sizes.typical],
            truncations: vec![],
            loadings: OnceLock::new(),
            spec,
            profile,
            sizes,
        };
        sampler.scenarios[0].contribute(0, 0, 1.0);
        sampler.add_controls();
        sampler.add_greeks();
        sampler
    }

    /// The natural size of each quantity: the value, each Greek as asked, then a basket's asset deltas.
    pub fn units(&self) -> &[f64] {
        &self.units
    }

    fn add_quantity(&mut self, unit: f64) -> usize {
        self.offsets.push(0.0);
        self.units.push(unit);
        self.units.len() - 1
    }

    fn add_controls(&mut self) {
        let controls = self.spec.controls.clone();
        if controls == Controls::Subtracted(vec![]) {
            return;
        }
        let means = self.spec.contract().control_means(&self.spec.model, self.spec.process(), &self.profile.timeline);
        for (at, mean) in means.into_iter().enumerate() {
            let (quantity, weight) = match &controls {
                Controls::Exposed => (self.add_quantity(self.sizes.typical), 1.0),
                Controls::Subtracted(multiples) if at < multiples.len() => (0, -multiples[at]),
                Controls::Subtracted(_) => break,
            };
            let base = &mut self.scenarios[0];
            base.controls += 1;
            base.contribute(quantity, 1 + at, weight);
            self.offsets[quantity] -= weight * base.discount * mean;
        }
    }

    fn add_greeks(&mut self) {
        let Some(greeks) = self.spec.greeks.clone() else { return };
        for stencil in self.stencils(&greeks) {
            let quantity = self.add_quantity(stencil.unit);
            self.truncations.push(stencil.truncation);
            for (bump, weight) in stencil.points {
                if self.scenarios.iter().all(|scenario| scenario.bump != bump) {
                    self.scenarios.push(Scenario::new(
                        &self.spec,
                        &self.profile.timeline,
                        &self.scenarios[0].ladder,
                        bump,
                    ));
                }
                self.scenarios
                    .iter_mut()
                    .filter(|scenario| scenario.bump == bump)
                    .for_each(|scenario| scenario.contribute(quantity, 0, weight));
            }
        }
        if greeks.names.contains(&Greek::Delta) {
            for (asset, weight) in self.spec.weights().to_vec().into_iter().enumerate() {
                let (quantity, output) = (self.add_quantity(weight.abs()), 1 + self.scenarios[0].controls + asset);
                self.scenarios[0].contribute(quantity, output, 1.0);
            }
        }
    }

    fn stencils(&self, greeks: &GreekSpec) -> Vec<Stencil> {
        let continuous = self.profile.timeline.watch == Watch::Always;
        let smoothed_away = match self.conditioning() {
            Conditioning::WholePath => true,
            Conditioning::LastStep => self.traits.exact_on_grid,
            Conditioning::Nothing => self.spec.smoothing && continuous && self.traits.exact_between,
        };
        let rough = greeks.wide || (self.profile.discontinuous && !smoothed_away);
        let spot = self.scenarios[0].spot;
        // A spot right on the kink stays on the side that it counts as: touched, or short of a new extreme.
        let above_on_tie = match &self.spec.product {
            Product::Barrier(barrier) => barrier.direction == Direction::Up,
            Product::Lookback(lookback) => lookback.side() < 0.0,
            _ => true,
        };
        let landscape = Landscape {
            process: self.spec.process(),
            sizes: &self.sizes,
            maturity: self.spec.product.maturity(),
            first_date: self.scenarios[0].ladder.first_date(),
            wall: self
                .profile
                .kink
                .filter(|_| continuous)
                .map(|kink| (kink, if spot == kink { above_on_tie } else { spot > kink })),
            rough_in_spot: rough || !self.traits.differentiable_in_spot,
            rough_in_others: rough || !self.traits.differentiable,
            tolerance: greeks.relative_rmse,
        };
        greeks.names.iter().map(|&greek| landscape.stencil(greek)).collect()
    }

    fn conditioning(&self) -> Conditioning {
        if self.spec.smoothing && self.profile.reading == Reading::Final {
            self.traits.conditioning
        } else {
            Conditioning::Nothing
        }
    }

    fn has_twin(&self, resolutions: usize) -> bool {
        self.traits.twin && resolutions == 2 && self.conditioning() != Conditioning::WholePath
    }
}

impl Sampler for PathSampler {
    fn axes(&self) -> Vec<Axis> {
        let (traits, smoothing, ladder) = (&self.traits, self.spec.smoothing, &self.scenarios[0].ladder);
        let scheme_order = if traits.exact_on_grid { 2.0 } else { traits.weak_order };
        let continuous = self.profile.timeline.watch == Watch::Always && self.profile.timeline.horizon > 0.0;
        let (reading_order, bridge_suffices) = match self.profile.reading {
            Reading::Average { geometric } if continuous => (2.0, geometric && traits.space == Space::Log),
            Reading::Extreme | Reading::Survival if continuous => (if smoothing { 1.0 } else { 0.5 }, true),
            _ => (f64::INFINITY, true),
        };
        let weak_order = scheme_order.min(reading_order);
        let variance_order = match (self.profile.discontinuous, smoothing) {
            (true, true) => 0.75 * traits.variance_order,
            (true, false) => 0.5 * traits.variance_order.min(2.0 * weak_order),
            (false, _) => traits.variance_order.min(2.0 * weak_order),
        };
        // A smoothed average reads the dates that it skips off a bridge, so the step up to the full grid already shows
        // the scheme's bias, and is the second opinion on it. The finest level still holds every date.
        let averages = smoothing && matches!(self.profile.reading, Reading::Average { .. });
        let bridges_dates = averages
            && !traits.exact_on_grid
            && !traits.has_expansion
            && ladder.step_count(ladder.resolved()) >= 32
            && ladder.resolved() > 0;
        vec![Axis {
            refinement: self.spec.refinement.into(),
            weak_order,
            variance_order,
            // A smoothed extreme has terms in h and in h^1.5, and a smoothed average in h² and in h³.
            has_expansion: traits.has_expansion && weak_order <= 1.0 && reading_order != 1.0,
            first_resolved: ladder.resolved() - u8::from(bridges_dates),
            exact: self.profile.timeline.horizon == 0.0
                || traits.exact_on_grid && (!continuous || smoothing && traits.exact_between && bridge_suffices),
            max_level: ladder.max_level(),
        }]
    }

    fn scales(&self) -> Vec<f64> {
        let Sizes { random, rare_factor, tail_factor, .. } = self.sizes;
        let bounded = self.profile.has_parity && self.spec.controls == Controls::Subtracted(vec![1.0]);
        let factor = |quantity: usize| {
            f64::from(random) * rare_factor * if bounded && quantity == 0 { 1.0 } else { tail_factor }
        };
        self.units.iter().enumerate().map(|(quantity, unit)| unit * factor(quantity)).collect()
    }

    fn cost(&self, resolutions: &[Index]) -> f64 {
        let steps = |index: &Index| self.scenarios[0].ladder.step_count(index[0]);
        let twin = if self.has_twin(resolutions.len()) { steps(&resolutions[0]) } else { 0 };
        ((resolutions.iter().map(steps).sum::<usize>() + twin) * (1 + usize::from(self.spec.antithetic))) as f64
    }

    fn nanos_per_cost(&self, arithmetic: Arithmetic) -> f64 {
        let step = self.traits.nanos[arithmetic as usize];
        let reading = match (self.profile.reading, self.spec.smoothing) {
            (Reading::Final, _) => 0.0,
            (_, false) => 0.3,
            (_, true) => 1.0,
        } * if arithmetic == Arithmetic::Cheap { 0.4 } else { 1.0 };
        // Further scenarios and mirrored paths reuse the normals, which are about a nanosecond of a plain step.
        let drawing = if arithmetic == Arithmetic::Cheap { 0.35 } else { 1.1 };
        (step - drawing + reading) * self.scenarios.len() as f64
            + drawing / f64::from(1 + u8::from(self.spec.antithetic))
    }

    fn kernel(&self, resolutions: &[Index], arithmetic: Arithmetic) -> Box<dyn Kernel + '_> {
        let levels: Vec<u8> = resolutions.iter().map(|index| index[0]).collect();
        match arithmetic {
            Arithmetic::Double => Box::new(PathKernel::<f64>::new(self, &levels, false)),
            Arithmetic::Reference => Box::new(PathKernel::<f64>::new(self, &levels, true)),
            Arithmetic::Cheap => Box::new(PathKernel::<f32>::new(self, &levels, true)),
        }
    }
}
