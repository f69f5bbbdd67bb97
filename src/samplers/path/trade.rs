//! A product under a model, resolved into what is simulated and what is observed.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::sizes::Sizes;
use crate::market::time::SAME_TIME;
use crate::models::parameters::Input;
use crate::models::process::Process;
use crate::models::traits::Traits;
use crate::models::{Model, Scheme};
use crate::products::Product;
use crate::products::contract::Profile;

/// A model and a product that have passed their checks. The many samplers of one request share what follows from them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Case {
    pub model: Model,
    pub product: Product,
    #[serde(skip)]
    trade: OnceLock<Trade>,
    #[serde(skip)]
    control_means: OnceLock<Vec<f64>>,
}

impl PartialEq for Case {
    fn eq(&self, other: &Self) -> bool {
        (&self.model, &self.product) == (&other.model, &other.product)
    }
}

impl Case {
    pub fn new(model: Model, product: Product) -> Self {
        Self { model, product, trade: OnceLock::new(), control_means: OnceLock::new() }
    }

    pub fn trade(&self) -> &Trade {
        self.trade.get_or_init(|| {
            let process = self.process_under(&self.model);
            Trade { profile: self.product.with_contract(|contract| contract.profile(&process)), process }
        })
    }

    /// The trade with one input of the model moved.
    pub fn bumped(&self, input: Input, amount: f64) -> Trade {
        let (process, unbumped) = (self.process_under(&self.model.bumped(input, amount)), &self.trade().profile);
        Trade { profile: self.product.with_contract(|contract| contract.profile_beside(&process, unbumped)), process }
    }

    fn process_under(&self, model: &Model) -> Process {
        let places = self.product.with_contract(|contract| contract.underlyings().places(&model.parameters().names()));
        let mut process = model.parameters().process(&places.expect("the assets were checked"));
        if self.product.maturity() == 0.0 {
            process.assets.iter_mut().for_each(|asset| asset.spot = asset.fixing(0.0));
        }
        process
    }

    /// The undiscounted means of the product's controls.
    pub fn control_means(&self) -> &[f64] {
        self.control_means.get_or_init(|| match self.trade() {
            Trade { process, .. } if !process.has_known_forwards() => vec![],
            Trade { process, profile } => {
                self.product.with_contract(|contract| contract.control_means(process, profile))
            }
        })
    }
}

#[derive(Clone, Debug)]
pub struct Trade {
    /// Of the assets that the product observes.
    pub process: Process,
    pub profile: Profile,
}

impl Trade {
    pub fn horizon(&self) -> f64 {
        self.profile.timeline.horizon
    }

    pub fn traits(&self, scheme: Scheme) -> Traits {
        self.process.traits(scheme, self.horizon())
    }

    /// The times that the contract and the model need on a grid, in order and ending at the horizon.
    pub fn required_times(&self, scheme: Scheme) -> Vec<f64> {
        let timeline = &self.profile.timeline;
        let mut times = self.process.breakpoints(&self.traits(scheme), timeline.horizon, timeline.is_continuous());
        times.extend(timeline.times());
        times.sort_by(f64::total_cmp);
        times.dedup_by(|later, earlier| *later - *earlier <= SAME_TIME);
        times.last_mut().into_iter().for_each(|last| *last = timeline.horizon);
        times
    }

    pub fn sizes(&self) -> Sizes {
        Sizes::new(&self.process, &self.profile)
    }
}
