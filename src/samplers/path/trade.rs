//! A product under a model, resolved into what is simulated and what is observed.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::greeks::Bump;
use super::sizes::Sizes;
use super::value::ValueFunctions;
use crate::contracts::Product;
use crate::engine::compile::Compiler;
use crate::engine::passes::Passes;
use crate::engine::passes::harmonics::Harmonics;
use crate::engine::profile::Profile;
use crate::engine::value::chain::Chain;
use crate::engine::value::factors::Factors;
use crate::market::surface::Change;
use crate::market::time::SAME_TIME;
use crate::memo::Memo;
use crate::models::motion::Space;
use crate::models::parameters::Input;
use crate::models::process::Process;
use crate::models::shared::SharedModel;
use crate::models::traits::Traits;
use crate::models::{Model, Scheme};

/// A model and a product that have passed their checks. The many samplers of one request share what follows from them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Case {
    pub model: SharedModel,
    #[serde(with = "crate::contracts::book")]
    pub product: Product,
    pub passes: Passes,
    /// The [`Harmonics::deviation`], if it is another case's.
    harmonic_deviation: Option<f64>,
    #[serde(skip)]
    trade: OnceLock<Trade>,
    #[serde(skip)]
    sizes: OnceLock<Sizes>,
    #[serde(skip)]
    bumped: Memo<Bump, Arc<Trade>>,
    #[serde(skip)]
    chains: Memo<Bump, Option<Arc<Chain>>>,
    #[serde(skip)]
    pub(super) value_functions: ValueFunctions,
}

impl PartialEq for Case {
    fn eq(&self, other: &Self) -> bool {
        (&self.model, &self.product, self.passes, self.harmonic_deviation)
            == (&other.model, &other.product, other.passes, other.harmonic_deviation)
    }
}

impl Case {
    pub fn new(model: SharedModel, product: Product, passes: Passes) -> Self {
        let (trade, sizes, bumped, chains, value_functions) = Default::default();
        Self { model, product, passes, harmonic_deviation: None, trade, sizes, bumped, chains, value_functions }
    }

    /// A case with the frequencies of any harmonics of `fitted`, so that the multiples of those suit it too.
    pub fn beside(model: SharedModel, product: Product, fitted: &Self) -> Self {
        let harmonic_deviation = fitted.trade().profile.harmonics().map(|harmonics| harmonics.deviation);
        Self { harmonic_deviation, ..Self::new(model, product, fitted.passes) }
    }

    /// A case whose trade has been worked out already.
    pub fn resolved_as(model: SharedModel, product: Product, passes: Passes, trade: Trade) -> Self {
        Self { trade: trade.into(), ..Self::new(model, product, passes) }
    }

    fn resolve(&self, bump: Bump, harmonic_deviation: Option<f64>, unbumped: Option<&Profile>) -> Trade {
        let under =
            |model: Model| self.process_under(&self.model.changed(model)).beside(&self.trade().process, Change::Finite);
        let (process, passed) = match bump {
            Bump::Nothing => (self.process_under(&self.model), 0.0),
            Bump::Model(input, amount) => (under(self.model.bumped(input, amount)), 0.0),
            Bump::Number(index, amount) => (under(self.model.moved(index, amount)), 0.0),
            Bump::Spots(moves) => {
                let moved = |model: Model, (place, amount)| model.bumped(Input::Spot(Some(place)), amount);
                (under(moves.into_iter().fold(Model::clone(&self.model), moved)), 0.0)
            }
            Bump::Time(years) => (self.trade().process.clone(), years),
        };
        let compiler = Compiler { process: &process, passes: self.passes, harmonic_deviation, passed };
        let profile = compiler.profile(&self.product, unbumped);
        Trade::new(process, profile)
    }

    pub fn trade(&self) -> &Trade {
        self.trade.get_or_init(|| self.resolve(Bump::Nothing, self.harmonic_deviation, None))
    }

    pub fn control_means(&self) -> &[f64] {
        self.trade().control_means()
    }

    pub fn sizes(&self) -> &Sizes {
        self.sizes.get_or_init(|| Sizes::new(&self.trade().process, &self.trade().profile))
    }

    /// The trade with one input of the model moved, or as it is lowered when some time has passed.
    pub fn bumped(&self, bump: Bump) -> Arc<Trade> {
        self.bumped.get_or_make(bump, || {
            let unbumped = &self.trade().profile;
            let deviation = unbumped.harmonics().map(|harmonics| harmonics.deviation);
            self.resolve(bump, deviation, Some(unbumped)).into()
        })
    }

    /// The product as a Markov chain under a bump, if it is one.
    pub fn chain(&self, bump: Bump) -> Option<Arc<Chain>> {
        self.chains.get_or_make(bump, || {
            let bumped = (bump != Bump::Nothing).then(|| self.bumped(bump));
            let compiler = Compiler::new(&bumped.as_deref().unwrap_or(self.trade()).process, self.passes);
            compiler.chain(&self.product, &self.trade().profile).map(Arc::new)
        })
    }

    /// Whether a value function can be rolled back on a grid, for paths under this scheme to follow.
    pub fn has_grid(&self, scheme: Scheme) -> bool {
        Factors::exist(&self.trade().process, scheme, self.trade().horizon()) && self.chain(Bump::Nothing).is_some()
    }

    pub(super) fn process_under(&self, model: &SharedModel) -> Process {
        let places = self.product.contract().underlyings().places(&model.parameters().names());
        let mut process = model.process(&places.expect("the assets were checked"));
        if self.product.maturity() == 0.0 {
            process.assets.iter_mut().for_each(|asset| asset.spot = asset.fixing(0.0));
        }
        process
    }
}

#[derive(Clone, Debug)]
pub struct Trade {
    /// Of the assets that the product observes.
    pub process: Process,
    pub profile: Profile,
    control_means: OnceLock<Vec<f64>>,
}

impl Trade {
    pub fn new(process: Process, profile: Profile) -> Self {
        Self { process, profile, control_means: OnceLock::new() }
    }

    pub fn control_means(&self) -> &[f64] {
        self.control_means.get_or_init(|| self.profile.control_means(&self.process))
    }

    pub fn bytes(&self) -> usize {
        self.profile.bytes(self.process.assets.len())
    }

    pub fn horizon(&self) -> f64 {
        self.profile.timeline.horizon
    }

    pub fn traits(&self, scheme: Scheme) -> Traits {
        self.process.traits(scheme, self.horizon())
    }

    /// The payoff's harmonic controls, which need a scheme that moves the logarithm.
    pub fn harmonics(&self, scheme: Scheme) -> Option<Harmonics> {
        self.profile.harmonics().filter(|_| self.traits(scheme).space == Space::Log)
    }

    /// The times that the contract and the model need on a grid, in order and ending at the horizon.
    pub fn required_times(&self, scheme: Scheme) -> Vec<f64> {
        let timeline = &self.profile.timeline;
        let mut times = self.process.breakpoints(&self.traits(scheme), timeline.horizon, timeline.is_continuous());
        times.extend(timeline.times());
        // Exercise at any time includes the moment before each dividend.
        if self.profile.right.as_ref().is_some_and(|right| right.offers.is_none()) {
            times.extend(
                self.process.assets.iter().flat_map(|asset| asset.dividends_by(timeline.horizon)).map(|own| own.time),
            );
        }
        times.sort_by(f64::total_cmp);
        times.dedup_by(|later, earlier| *later - *earlier <= SAME_TIME);
        times.last_mut().into_iter().for_each(|last| *last = timeline.horizon);
        times
    }
}
